import assert from "node:assert/strict";
import { dirname } from "node:path";
import manifest from "../../deno.json" with { type: "json" };
import { idOf } from "../support/devices.js";
import { must, ROOT, tempDir } from "../support/process.js";
import { assertMainJob, shellBlock, sourceCopy } from "../support/shipping.js";
import { FLAGS, Worker } from "../support/worker.js";

Deno.test("the manual's install lines give a command that needs no checkout, and has the flags", async () => {
  using dir = tempDir();
  {
    using source = await sourceCopy();
    const lines = shellBlock("docs/deployment.md", "/etc/systemd/system/")
      .replace(/^.*systemd.*$/m, "").replace("sudo ", "");
    await must(["sh", "-ec", lines.replace("/usr/local/bin", dir.path)], { cwd: source.path });
  }
  const command = `${dir.path}/lambdaiot-discovery`;
  const [, start] = Deno.readTextFileSync(command).split("\n", 2);
  assert.deepEqual(start.match(/--(allow|v8)-\S+/g), FLAGS);
  // Without any wrapper that npm has put on the PATH, which would outlive a SIGKILL.
  const PATH = `${dirname(Deno.execPath())}:/usr/bin:/bin`;
  await using worker = await Worker.start({ PATH }, { program: [command] });
  await assertMainJob(worker);
});

Deno.test("deno task start runs from source, and its hint works", async () => {
  using source = await sourceCopy();
  const task = [Deno.execPath(), "task"];
  await using worker = await Worker.start({}, { program: [...task, "start"], cwd: source.path });
  try {
    const [, hint] = /try: (deno task .*)/.exec(await worker.logged(/try: /));
    await must(hint.split(" "), { cwd: source.path, env: worker.env });
    await worker.device(idOf(1));
  } finally {
    // The task runner passes this signal on; it could not pass on the SIGKILL of a clean-up.
    await worker.child.stop("SIGTERM");
  }
  assert.equal(worker.child.code, 0);
  assert.ok(Deno.statSync(`${source.path}/data/discovery.db`).isFile);
});

Deno.test("every task that runs or compiles the program takes its flags from the one file", async () => {
  for (const name of ["start", "cli", "compile:with"]) {
    assert.match(manifest.tasks[name], /^(?!.*--allow).*\$\(cat deno\.flags\)/, name);
  }
  const places = ["README.md", "Dockerfile", "deno.flags", "deno.json", "deploy", "docs"];
  assert.equal(
    await must(["grep", "-rlF", "-e", "--v8-flags", ...places], { cwd: ROOT }),
    "deno.flags\n",
  );
});
