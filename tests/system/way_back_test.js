/** The manual's way back, with the programs and units of the releases themselves. */
import assert from "node:assert/strict";
import { boot, debianRoot } from "../support/debian.js";
import { must, ROOT, tempDir } from "../support/process.js";
import { packagedRelease, RELEASES } from "../support/released.js";
import { shellBlock, sourceCopy } from "../support/shipping.js";
import { until } from "../support/wait.js";

Deno.test("after an upgrade and the way back, each release runs, and so does its backup", async (t) => {
  using root = await debianRoot();
  using today = await sourceCopy();
  using clones = tempDir();
  await must(["cp", "-r", `${ROOT}/deploy`, today.path]);
  await must([Deno.execPath(), "task", "package"], { cwd: today.path });
  for (const version of Object.keys(RELEASES)) {
    await packagedRelease(version, `${clones.path}/${version}`);
  }
  const { denoDir } = JSON.parse(await must([Deno.execPath(), "info", "--json"]));
  const mounts = [`${today.path}:/today`, `${clones.path}:/old`, `${denoDir}:/cache`];
  await using system = await boot(root.path, ...mounts.map((mount) => `--bind=${mount}`));
  const paste = (clone, page, text) =>
    system.must(`cd ${clone}; export DENO_DIR=/cache; ${shellBlock(`docs/${page}.md`, text)}`);
  const ours = (line) => system.must(`cd /tmp; sudo lambdaiot-discovery ${line}`);
  const install = async (clone, hasBackupUnit) => {
    await paste(clone, "deployment", "/etc/systemd/system/");
    if (hasBackupUnit) await paste(clone, "backup", "backup.timer");
    await paste(clone, "upgrading", "daemon-reload");
    await until(() => ours("health"));
  };
  await paste("/today", "deployment", "sudo tee");

  for (const version of Object.keys(RELEASES)) {
    await t.step(version, async () => {
      await system.run(
        "systemctl stop lambdaiot-discovery; rm -rf /var/backups/*.db /var/lib/lambdaiot-discovery/data",
      );
      const hasBackupUnit = version >= "0.3.0";
      await install(`/old/${version}`, hasBackupUnit);
      await ours("announce");
      await paste("/today", "upgrading", "discovery backup");
      await install("/today", true);
      await paste("/today", "upgrading", "disable --now");
      await paste("/today", "upgrading", "discovery restore");
      await install(`/old/${version}`, hasBackupUnit);

      assert.match(await ours("--version"), new RegExp(version));
      assert.match(await ours("devices"), /Simulated device 1/);
      const timers = await system.must("systemctl list-timers --all");
      assert.equal(timers.includes("lambdaiot"), hasBackupUnit, timers);
      if (hasBackupUnit) await system.must("systemctl start lambdaiot-discovery-backup");
    });
  }
});
