import assert from "node:assert/strict";
import { MariaDB, Postgres, shared, SQLite } from "../support/databases.js";
import { apply, everything, fleet, idOf } from "../support/devices.js";
import { rounds } from "../support/expect.js";
import { publish } from "../support/mqtt.js";
import { Child, freePort, tempDir } from "../support/process.js";
import { storeAt } from "../support/stores.js";
import { until } from "../support/wait.js";
import { cli, PROGRAM, Worker } from "../support/worker.js";

const holders = [shared(SQLite), shared(MariaDB), shared(Postgres)];
const files = (dir) => [...Deno.readDirSync(dir.path)].map(({ name }) => name).sort();

async function held(url) {
  await using store = await storeAt(url);
  return await everything(store);
}

for (const { name, database } of holders) {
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
    assert.deepEqual([files(dir), Deno.statSync(file).mode & 0o777], [["backup.db"], 0o600]);
    assert.deepEqual(await held(`sqlite:${file}`), await held(url));
  });
}

Deno.test("a backup that fails or is killed leaves the last one as it was", async () => {
  using dir = tempDir();
  const file = dir.write("backup.db", "the last one");
  const { url, path } = await holders[0].database();
  {
    await using store = await storeAt(url);
    await apply(store, fleet(4000));
  }
  for (const DATABASE_URL of [`${url}.missing`, `mysql://root@127.0.0.1:${freePort()}/x`]) {
    assert.equal((await cli(["backup", file], { DATABASE_URL })).code, 1);
  }
  const env = { DATABASE_URL: url };
  for (
    const [target, why] of [[path, /in use/], [dir.path, /not a file/], [
      `${file}s/a`,
      /does not exist/,
    ]]
  ) {
    const { code, stderr } = await cli(["backup", target], env);
    assert.deepEqual([code, why.test(stderr)], [1, true], stderr);
  }
  await using killed = new Child([...PROGRAM, "backup", file], { env, cwd: dir.path });
  await until(() => files(dir).length > 1);
  await killed.stop("SIGKILL");
  assert.equal(Deno.readTextFileSync(file), "the last one");
  assert.match((await cli(["backup", file], env)).stdout, /Wrote 4000 device/);
  assert.deepEqual(files(dir), ["backup.db"]);
});
