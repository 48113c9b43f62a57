/** Putting a backup back, and the damage that calls for it. */
import assert from "node:assert/strict";
import { DatabaseSync } from "node:sqlite";
import { findNews } from "../../src/notify/news.ts";
import { addStatus } from "../../src/registry/status.ts";
import { noWrites } from "../../src/registry/writes.ts";
import { shared, SQLite } from "../support/databases.js";
import { apply, device, fleet, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { ROOT, tempDir } from "../support/process.js";
import { filled, held, storeAt } from "../support/stores.js";
import { cli, Worker } from "../support/worker.js";

const sqlite = shared(SQLite);
const OLD_RELEASE = `${ROOT}/tests/fixtures/schema-4/SQLite.db`;

const LAST_RELEASE = `${ROOT}/tests/fixtures/schema-5/SQLite.db`;

function zeroRootOf(path, table) {
  const database = new DatabaseSync(path);
  const { rootpage } = database.prepare("SELECT rootpage FROM sqlite_schema WHERE name = ?").get(
    table,
  );
  database.close();
  using file = Deno.openSync(path, { write: true });
  file.seekSync((rootpage - 1) * 4096, Deno.SeekMode.Start);
  file.writeSync(new Uint8Array(4096));
}

Deno.test("SQLite: restore says what it would do, refuses beside a worker, and deletes nothing", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, fleet(30));
  await worker.cli("backup", "backup.db");
  await publish(worker.brokerUrl, fleet(5, 31));
  assert.match(
    (await worker.cli("restore", "backup.db")).stdout,
    /Would put the 30 .* its 35 .*--yes/,
  );
  const beside = await worker.cli("restore", "backup.db", "--yes");
  assert.equal(beside.code, 1, beside.output);
  assert.match(beside.stderr, /stop the worker/);

  // A kill leaves the log, which must go aside with its file.
  await publish(worker.brokerUrl, [device(36)]);
  await worker.child.stop("SIGKILL");
  const { set_aside } = JSON.parse(
    (await worker.cli("restore", "backup.db", "--yes", "--json")).stdout,
  );
  assert.equal((await held(`sqlite:${set_aside}`)).length, 36);
  await worker.spawn().ready();
  assert.deepEqual(await held(worker.fileUrl), await held(`sqlite:${worker.dir.path}/backup.db`));
});

Deno.test("SQLite: restore makes a registry that is not there, in the format of its backup", async () => {
  using dir = tempDir();
  Deno.copyFileSync(OLD_RELEASE, `${dir.path}/old.db`);
  const { stdout, stderr } = await cli(["restore", "old.db", "--yes", "--json"], {}, {
    cwd: dir.path,
  });
  assert.equal(stderr, "");
  assert.equal(JSON.parse(stdout).set_aside, null);
  using restored = new DatabaseSync(`${dir.path}/data/discovery.db`);
  const ask = (sql) => Object.values(restored.prepare(sql).get())[0];
  assert.deepEqual([
    ask("SELECT MAX(version) FROM discovery_migrations"),
    ask("SELECT COUNT(*) FROM devices"),
  ], [4, 5]);
});

Deno.test("restore checks its file first", async () => {
  using dir = tempDir();
  const db = await sqlite.database();
  const env = { DATABASE_URL: db.url };
  {
    await using store = await storeAt(db.url);
    await apply(store, fleet(3));
  }
  const [good, damaged] = [`${dir.path}/good.db`, `${dir.path}/damaged.db`];
  for (const file of [good, damaged]) await cli(["backup", file], env);
  zeroRootOf(damaged, "actors");
  const { ino } = Deno.statSync(db.path);
  for (
    const [file, why] of [
      [damaged, /is damaged/],
      [dir.write("text", "text"), /not a registry/],
      [dir.write("empty", ""), /not a registry/],
      [`${dir.path}/none`, /does not exist/],
      [db.path, /is the registry in use/],
    ]
  ) {
    const { code, stderr } = await cli(["restore", file, "--yes"], env);
    assert.equal(code, 1, stderr);
    assert.match(stderr, why);
    assert.deepEqual(Deno.statSync(db.path).ino, ino, stderr);
  }
});

/** Marks the device lost, and told so. */
async function lose(store, id) {
  const [{ details }] = await store.devices({ ids: [id] });
  const [summary] = (await store.summaries([id])).values();
  const writes = noWrites();
  addStatus(writes, details, "silent", Date.now());
  writes.told.set(id, { device: summary, certain: true });
  await store.transaction((tx) => tx.write(writes));
}

for (const damaged of [false, true]) {
  Deno.test(`a loss since the backup is no news after restore, over a ${damaged ? "damaged" : "sound"} file`, async () => {
    const db = await sqlite.database();
    const [env, file] = [{ DATABASE_URL: db.url }, `${db.path}.backup`];
    // In the format of an older release, which restore keeps.
    for (const path of [db.path, file]) Deno.copyFileSync(LAST_RELEASE, path);
    {
      await using store = await storeAt(db.url);
      await apply(store, [device(1)], { now: Date.now() });
      await lose(store, idOf(1));
    }
    if (damaged) zeroRootOf(db.path, "sensors");
    const { code, stderr } = await cli(["restore", file, "--yes"], env);
    assert.equal(code, 0, stderr);
    assert.match(stderr, damaged ? /is damaged.*as the backup has them/ : /^$/);
    assert.equal(db.sql("SELECT MAX(version) AS v FROM discovery_migrations")[0].v, 5);
    await using store = await storeAt(db.url);
    assert.equal((await store.summaries([idOf(1)])).get(idOf(1)).status_id, 3);
    assert.deepEqual((await findNews({ store }, Date.now())).news, []);
  });
}

Deno.test("a damaged file is an outage that costs no message, and ends with a sound one", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, fleet(30));
  await worker.cli("backup", "backup.db");
  await worker.child.stop();
  zeroRootOf(worker.file, "sensors");
  assert.match((await worker.cli("doctor")).stdout, /FIX +database .*is damaged.*restore/);
  assert.equal((await worker.cli("backup", "backup.db")).code, 1);
  await worker.spawn().logged(/database is down.*is damaged.*restore/);
  await worker.down("database");
  await publish(worker.brokerUrl, [device(1), device(31)]);
  assert.match((await worker.cli("restore", "backup.db", "--yes")).stderr, /stop the worker first/);
  Deno.renameSync(`${worker.dir.path}/backup.db`, worker.file);
  await worker.counted("created", 1);
  assert.deepEqual([await worker.count("unchanged"), await worker.count("rejected")], [1, 0]);
});

Deno.test("damage under a running worker is an outage too, and an older backup cures it", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, fleet(30));
  await worker.child.stop();
  await worker.spawn().ready();
  // A write from outside makes the worker read its pages anew.
  zeroRootOf(worker.file, "sensors");
  using other = new DatabaseSync(worker.file, { timeout: 5000 });
  other.exec("UPDATE devices SET location = 'x'");
  other.close();
  const { status, json } = await worker.get("/devices");
  assert.equal(status, 503, json.error);
  assert.match(json.error, /is damaged/);
  await publish(worker.brokerUrl, [device(31)]);
  await worker.down("database");
  Deno.copyFileSync(OLD_RELEASE, `${worker.dir.path}/old.db`);
  assert.equal(await worker.count("rejected"), 0);
  await worker.child.stop("SIGKILL");
  assert.equal((await worker.cli("restore", "old.db", "--yes")).code, 0);
  await worker.spawn().ready();
  // The backup's five, and the one that was acknowledged during the outage.
  await worker.device(idOf(31));
  assert.equal((await worker.get("/devices")).json.devices.length, 6);
});

Deno.test("restore refuses a file that another program has open, and needs no temporary folder", async () => {
  const db = await filled(sqlite, 2);
  const [env, file] = [{ DATABASE_URL: db.url, TMPDIR: "/nonexistent" }, `${db.path}.backup`];
  await cli(["backup", file], env);
  {
    await using _other = await storeAt(db.url);
    assert.match((await cli(["restore", file, "--yes"], env)).stderr, /is in use/);
  }
  assert.equal((await cli(["restore", file, "--yes"], env)).code, 0);
});
