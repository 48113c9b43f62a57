import assert from "node:assert/strict";
import { MariaDB, Postgres, shared, SQLite } from "../support/databases.js";
import {
  apply,
  device,
  editOne,
  everything,
  fleet,
  idOf,
  range,
  version,
} from "../support/devices.js";
import { Child, run } from "../support/process.js";
import { storeAt } from "../support/stores.js";
import { until } from "../support/wait.js";
import { cli, PROGRAM } from "../support/worker.js";

const holders = [shared(SQLite), shared(MariaDB), shared(Postgres)];
const [sqlite, mariadb, postgres] = holders;

async function filled(holder, count) {
  const db = await holder.database();
  await using store = await storeAt(db.url);
  await apply(store, [...fleet(count), ...range(55).map((n) => version(1, n))]);
  await apply(store, [device(2, { name: "😀 \\' " })], { now: 2000 });
  await editOne(store, idOf(3), { disabled: true });
  await db.sql("DELETE FROM discovery_devices WHERE mac_address = '02:00:00:00:00:04'");
  return db;
}

async function dump({ url }) {
  await using store = await storeAt(url);
  return await everything(store);
}

const copy = (from, to, ...flags) =>
  cli(["copy", "--to", to.url, ...flags], { DATABASE_URL: from.url });

for (const source of holders) {
  Deno.test(`copies from ${source.name} to every store, history and times included`, async () => {
    const from = await filled(source, 250);
    for (const target of holders) {
      const to = await target.database();
      const { stdout, stderr } = await copy(from, to, "--json");
      assert.equal(stderr, "");
      assert.deepEqual(JSON.parse(stdout), { added: 250, overwritten: 0, identical: 0 });
      assert.deepEqual(await dump(to), await dump(from));
    }
  });
}

Deno.test("a killed copy is finished by running it again", async () => {
  const [from, to] = [await filled(sqlite, 3000), await postgres.database()];
  const options = { env: { DATABASE_URL: from.url }, cwd: sqlite.server.dir.path };
  await using first = new Child([...PROGRAM, "copy", "--to", to.url], options);
  await until(async () => (await to.sql("SELECT 1 FROM devices LIMIT 1")).length > 0);
  await first.stop("SIGKILL");
  const { added, identical } = JSON.parse((await copy(from, to, "--json")).stdout);
  assert.ok(identical > 0 && added + identical === 3000);
  assert.deepEqual(await dump(to), await dump(from));
});

Deno.test("different data is overwritten only when asked, and in place", async () => {
  const [from, to] = [await filled(postgres, 5), await mariadb.database()];
  await copy(from, to);
  await to.sql(`CREATE TABLE readings (id BINARY(16), FOREIGN KEY (id) REFERENCES sensors (id));
    INSERT INTO readings SELECT id FROM sensors; UPDATE sensors SET name = 'Mine' WHERE name = 'Door'`);
  const before = await dump(to);
  const refused = await copy(from, to);
  assert.equal(refused.code, 1);
  assert.match(refused.stderr, /different data for 4 device.*--overwrite/);
  assert.deepEqual(await dump(to), before);
  assert.match((await copy(from, to, "--overwrite")).stdout, /4 overwritten, 1 already the same/);
  assert.deepEqual(await dump(to), await dump(from));
});

Deno.test("a target that changes or refuses a device fails the copy, naming it", async () => {
  const from = await filled(sqlite, 5);
  for (
    const [sabotage, message] of [
      [
        "CREATE TRIGGER t BEFORE INSERT ON actors FOR EACH ROW SET NEW.name = 'x'",
        /did not read back/,
      ],
      ["ALTER TABLE devices CONVERT TO CHARSET latin1", new RegExp(`refused device ${idOf(2)}`)],
    ]
  ) {
    const to = await mariadb.database();
    await dump(to);
    await to.sql(sabotage);
    const { code, stderr } = await copy(from, to);
    assert.equal(code, 1);
    assert.match(stderr, message);
  }
});

Deno.test("copy shows progress on a terminal", async () => {
  const [from, to] = [await filled(sqlite, 250), await sqlite.database()];
  const command = [...PROGRAM, "copy", "--to", to.url].map((word) => `'${word}'`).join(" ");
  const options = { env: { DATABASE_URL: from.url }, cwd: sqlite.server.dir.path };
  const { stdout } = await run(["script", "-qec", command, "/dev/null"], options);
  assert.match(stdout, /copying 200 of 250 devices[^]*250 device\(s\) added/);
});
