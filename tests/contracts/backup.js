/** `backup` and `copy`, by the real program, from any database. */
import assert from "node:assert/strict";
import { fleet, idOf } from "../support/devices.js";
import { rounds } from "../support/expect.js";
import { publish } from "../support/mqtt.js";
import { filesIn, tempDir } from "../support/process.js";
import { filled, held } from "../support/stores.js";
import { cli, Worker } from "../support/worker.js";

export function backupContract(holder) {
  const { name, database } = holder;
  Deno.test(`${name}: backup runs again and again beside a worker, and follows the registry`, async () => {
    using dir = tempDir();
    const [{ url }, file] = [await database(), `${dir.path}/backup.db`];
    await using worker = await Worker.start({ DATABASE_URL: url });
    await publish(worker.brokerUrl, fleet(300));
    const [first] = await Promise.all([
      worker.cli("backup", file),
      publish(worker.brokerUrl, rounds(300, 3)),
    ]);
    assert.deepEqual([first.code, first.stderr], [0, ""]);

    await worker.cli("forget", idOf(1));
    await worker.cli("set", idOf(2), "--name", "Mine");
    Deno.chmodSync(file, 0o600);
    const runs = await Promise.all([0, 1].map(() => worker.cli("backup", file, "--json")));
    for (const { stdout } of runs) assert.deepEqual(JSON.parse(stdout), { file, devices: 299 });
    const copy = await cli(["devices", "Mine", "--json"], { DATABASE_URL: `sqlite:${file}` });
    assert.deepEqual(JSON.parse(copy.stdout).pinned, ["name"]);
    assert.deepEqual([filesIn(dir), Deno.statSync(file).mode & 0o777], [["backup.db"], 0o600]);
    assert.deepEqual(await held(`sqlite:${file}`), await held(url));
  });

  Deno.test(`${name}: copy refuses a target that is its source by another name`, async () => {
    const { url, path } = await filled(holder, 1);
    if (path) Deno.symlinkSync(path, `${path}.link`);
    const alias = path ? `${url}.link` : url.replace("127.0.0.1", "[::1]");
    const { code, stderr } = await cli(["copy", "--to", alias], { DATABASE_URL: url });
    assert.equal(code, 1, stderr);
    assert.match(stderr, /is the source too.*restore/);
  });
}
