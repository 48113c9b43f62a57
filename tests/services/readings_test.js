/** A row that another program's table refers to is not deleted unasked. */
import assert from "node:assert/strict";
import { database } from "../../src/config/database_url.ts";
import { forgetOne } from "../../src/fleet/forget.ts";
import { mysql } from "../../src/stores/sql/mysql.ts";
import { postgres as postgresDialect } from "../../src/stores/sql/postgres.ts";
import { SqlStore } from "../../src/stores/sql/store.ts";
import { idLiteral, MariaDB, Postgres, shared, SQLite } from "../support/databases.js";
import { apply, contents, device, idOf, outcomes, sorted } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { tempDir } from "../support/process.js";
import { filled, storeAt } from "../support/stores.js";
import { cli, Worker } from "../support/worker.js";

const [mariadb, postgres, sqlite] = [shared(MariaDB), shared(Postgres), shared(SQLite)];
const [SENSOR, OTHER] = device(1).sensors;
const without = (list, number = 1) => ({ ...device(number), [list]: [] });

/** Two devices, and ways to give them readings. */
async function registry(holder) {
  const db = await filled(holder, 2);
  const type = { MariaDB: "BINARY(16)", Postgres: "uuid", SQLite: "TEXT" }[holder.name];
  const insert = (table, id) =>
    `INSERT INTO ${table} (n, ref) VALUES (1, ${idLiteral(holder, id)})`;
  return {
    ...db,
    insert,
    async refer(table, parent, rule, id) {
      await db.sql(`CREATE TABLE ${table} (n INT PRIMARY KEY, ref ${type},
        FOREIGN KEY (ref) REFERENCES ${parent} (id) ON DELETE ${rule})`);
      if (id) await db.sql(insert(table, id));
    },
    count: async (table) => (await db.sql(`SELECT n FROM ${table} WHERE ref IS NOT NULL`)).length,
    cli: (...args) => cli(args, { DATABASE_URL: db.url }),
  };
}

for (const holder of [mariadb, postgres, sqlite]) {
  for (const rule of ["CASCADE", "SET NULL", "RESTRICT"]) {
    Deno.test(`${holder.name}: under ${rule}, a component with readings stays until they are gone`, async () => {
      const db = await registry(holder);
      await using worker = await Worker.start({ DATABASE_URL: db.url });
      const [actor] = device(1).actors;
      await db.refer("readings", "sensors", rule, SENSOR.id);
      await db.refer("commands", "actors", rule, actor.id);
      const bare = { ...device(1, { name: "New" }), sensors: [], actors: [] };
      const send = async (
        message,
      ) => (await publish(worker.brokerUrl, [message]), worker.device(idOf(1)));
      const { name, sensors, actors, problems } = await send(bare);
      assert.deepEqual([name, sensors, actors], ["New", [SENSOR], [actor]]);
      assert.deepEqual(problems.map(({ kind }) => kind), ["missing_component"]);
      assert.match(
        problems[0].message,
        new RegExp(`"${SENSOR.name}" .* table readings.* forget ${SENSOR.id} --with-readings`),
      );
      assert.deepEqual((await send(bare)).problems, problems);
      assert.match(
        (await send({ ...bare, actors: undefined })).problems.map((one) => one.message).join(),
        /table commands/,
      );
      assert.deepEqual([await worker.count("updated"), await worker.count("unchanged")], [1, 2]);
      assert.deepEqual([await db.count("readings"), await db.count("commands")], [1, 1]);

      await db.sql("DELETE FROM commands");
      const after = await send({ ...bare, sensors: [SENSOR] });
      assert.deepEqual([after.sensors, after.actors, after.problems], [[SENSOR], [], []]);
    });
  }

  Deno.test(`${holder.name}: forget, DELETE and the page refuse, until they are told to go on`, async () => {
    const db = await registry(holder);
    await db.refer("readings", "sensors", "CASCADE", SENSOR.id);
    await db.sql(
      "CREATE TABLE marks (n INT, ref INT, FOREIGN KEY (ref) REFERENCES readings (n) ON DELETE CASCADE)",
    );
    await db.sql("INSERT INTO marks VALUES (1, 1)");
    await db.refer("tickets", "devices", "CASCADE", idOf(2));
    await using worker = await Worker.start({ DATABASE_URL: db.url, HTTP_ADMIN_TOKEN: "a" });
    await publish(worker.brokerUrl, [device(3)]);
    const headers = { authorization: "Bearer a", origin: worker.url, accept: "text/html" };
    const remove = (query = "") => worker.get(`/devices/${idOf(2)}${query}`, { method: "DELETE" });
    const submit = (body) => worker.get(`/?device=${idOf(1)}`, { method: "POST", headers, body });

    const named = await db.cli("forget", "Simulated device 1");
    assert.match(named.stderr, /table readings.*--with-readings/);
    const filtered = await db.cli("forget", "--search", "Simulated", "--yes");
    assert.match(filtered.stdout, /Forgot 1 device/);
    assert.match(filtered.stderr, new RegExp(`${idOf(2)}: .*table tickets`));
    assert.deepEqual([named.code, filtered.code], [1, 1]);
    const [refused, page] = [await remove(), await submit("forget=yes")];
    assert.deepEqual([refused.status, page.status], [409, 409]);
    assert.match(refused.json.error, /table tickets.*with_readings=true/);
    assert.match(page.text, /name="with_readings"[^]*table readings.*Tick the box/);
    assert.deepEqual(await Promise.all(["readings", "marks", "tickets"].map(db.count)), [1, 1, 1]);

    assert.equal((await remove("?with_readings=true")).status, 204);
    await submit("forget=yes&with_readings=true");
    assert.deepEqual([(await worker.get("/devices")).json.devices, await db.count("marks")], [
      [],
      0,
    ]);
  });

  Deno.test(`${holder.name}: the command in the problem removes a kept component, or names who forbids it`, async () => {
    const db = await registry(holder);
    await db.refer("readings", "sensors", "CASCADE", SENSOR.id);
    await db.sql("CREATE TABLE marks (n INT, ref INT, FOREIGN KEY (ref) REFERENCES readings (n))");
    await db.sql("INSERT INTO marks VALUES (1, 1)");
    assert.match((await db.cli("forget", SENSOR.id, "--with-readings")).stderr, /still announces/);
    await using store = await storeAt(db.url);
    await apply(store, [without("sensors")]);
    assert.match((await db.cli("forget", SENSOR.id)).stderr, /table readings.*--with-readings/);
    for (const id of [SENSOR.id, idOf(1)]) {
      const { stderr } = await db.cli("forget", id, "--with-readings");
      assert.match(
        stderr,
        /^error: rows in the table marks refer to it.*delete those rows first\n$/,
      );
    }
    await db.sql("DELETE FROM marks");
    assert.match(
      (await db.cli("forget", SENSOR.id, "--with-readings")).stdout,
      /Forgot the sensor/,
    );
    const [{ sensors, notes }] = await store.devices({ ids: [idOf(1)] });
    assert.deepEqual([sensors, notes?.problems, await db.count("readings")], [[], undefined, 0]);
  });

  Deno.test(`${holder.name}: with DELETE_READINGS, an announcement deletes as the Go handler does`, async () => {
    const db = await registry(holder);
    await db.refer("readings", "sensors", "CASCADE", SENSOR.id);
    await using worker = await Worker.start({ DATABASE_URL: db.url, DELETE_READINGS: "true" });
    await publish(worker.brokerUrl, [without("sensors")]);
    assert.deepEqual([(await worker.device(idOf(1))).sensors, await db.count("readings")], [[], 0]);
  });

  Deno.test(`${holder.name}: copy --overwrite and restore keep what has readings`, async () => {
    using dir = tempDir();
    const backup = `${dir.path}/backup.db`;
    {
      await using saved = await storeAt(`sqlite:${backup}`);
      await apply(saved, [without("sensors"), device(2)]);
    }
    const db = await registry(holder);
    await db.refer("readings", "sensors", "CASCADE", SENSOR.id);
    const copy = await cli(["copy", "--to", db.url, "--overwrite"], {
      DATABASE_URL: `sqlite:${backup}`,
    });
    assert.equal(copy.code, 0, copy.output);
    const restore = await db.cli("restore", backup, "--yes");
    if (holder === sqlite) {
      assert.match(restore.stderr, /^error: .*table readings.*--with-readings/);
    } else assert.equal(restore.code, 0, restore.output);
    const { sensors, problems } = JSON.parse((await db.cli("devices", idOf(1), "--json")).stdout);
    assert.deepEqual([sensors, problems[0].kind, await db.count("readings")], [
      [SENSOR],
      "missing_component",
      1,
    ]);
    if (holder !== sqlite) return;
    assert.match(
      (await db.cli("restore", backup)).output,
      /--yes --with-readings[^]*table readings/,
    );
    assert.equal((await db.cli("restore", backup, "--yes", "--with-readings")).code, 0);
  });
}

for (const holder of [mariadb, postgres]) {
  Deno.test(`${holder.name}: a reading that is inserted while we decide is not deleted`, async () => {
    const db = await registry(holder);
    await db.refer("readings", "sensors", "CASCADE");
    await using worker = await Worker.start({ DATABASE_URL: db.url });
    await using other = await holder.server.connect(db.name);
    await other.query(`BEGIN; ${db.insert("readings", SENSOR.id)}`);
    await publish(worker.brokerUrl, [without("sensors")], { qos: 0 });
    await worker.until(async () => await worker.metric("lambdaiot_retries_total") > 0);
    await other.query("COMMIT");
    await worker.counted("updated", 1);
    assert.deepEqual([(await worker.device(idOf(1))).sensors, await db.count("readings")], [[
      SENSOR,
    ], 1]);

    // Nor does a heartbeat now wait for the readings that keep coming.
    await other.query(`BEGIN; ${db.insert("readings", SENSOR.id).replace("(1,", "(2,")}`);
    await publish(worker.brokerUrl, [without("sensors")], { qos: 0 });
    await worker.counted("unchanged", 1);
  });

  Deno.test(`${holder.name}: a reading that comes between our look and our lock is seen`, async () => {
    const db = await registry(holder);
    const dialect = (holder === mariadb ? mysql : postgresDialect)(database(db.url));
    await db.refer("readings", "sensors", "CASCADE");
    let pending = () => db.sql(db.insert("readings", SENSOR.id));
    const connect = async () => {
      const connection = await dialect.connect();
      const query = connection.query.bind(connection);
      connection.query = async (sql, params) => {
        if (/FROM sensors .*FOR UPDATE/.test(sql)) await pending?.(pending = undefined);
        return query(sql, params);
      };
      return connection;
    };
    const store = new SqlStore({ ...dialect, connect });
    await using _closing = { [Symbol.asyncDispose]: () => store.close() };
    await assert.rejects(forgetOne(store, idOf(1)), /table readings/);
    assert.deepEqual([pending, await db.count("readings")], [undefined, 1]);
  });

  Deno.test(`${holder.name}: a table that the account cannot read counts as referring, and doctor says so`, async () => {
    const db = await registry(holder);
    const user = `app${db.name}`;
    await holder.server.createUser(user, "pw");
    const account = holder === mariadb ? `${user}@localhost` : user;
    const tables = await db.sql(`SELECT table_name AS name FROM information_schema.tables
      WHERE table_schema = ${holder === mariadb ? "DATABASE()" : "'public'"}`);
    for (const { name } of tables) {
      await db.sql(`GRANT SELECT, INSERT, UPDATE, DELETE ON ${name} TO ${account}`);
    }
    await db.refer("readings", "sensors", "CASCADE");
    const DATABASE_URL = holder.server.url(db.name, `${user}:pw`);
    const doctor = async () => (await cli(["doctor"], { DATABASE_URL })).stdout;
    await using store = await storeAt(DATABASE_URL);
    const assertKeeps = async () => {
      assert.deepEqual(outcomes(await apply(store, [without("sensors")])), ["unchanged"]);
      assert.match(await doctor(), /cannot read all of the table readings/);
    };
    if (holder === mariadb) {
      assert.match(await doctor(), /cannot see the foreign keys of some tables/);
      await db.sql(`GRANT INSERT ON readings TO ${account}`);
      await assertKeeps();
      await db.sql(`GRANT SELECT ON readings TO ${account}`);
    } else {
      await assertKeeps();
      await db.sql(
        `GRANT SELECT ON readings TO ${account}; ALTER TABLE readings ENABLE ROW LEVEL SECURITY`,
      );
      await assertKeeps();
      await db.sql("ALTER TABLE readings DISABLE ROW LEVEL SECURITY");
    }
    await db.sql(db.insert("readings", SENSOR.id));
    await apply(store, [without("sensors")]);
    assert.deepEqual(
      await contents(store),
      sorted([{ ...device(1), sensors: [SENSOR] }, device(2)]),
    );
  });

  Deno.test(`${holder.name}: a key from another schema counts, whatever its names`, async () => {
    const db = await registry(holder);
    const [schema, q] = [`other${db.name}`, holder === mariadb ? "`" : '"'];
    const [table, column] = [`${schema}.${q}Odd ? table${q}`, `${q}the sensor's?${q}`];
    const parent = holder === mariadb ? `${db.name}.sensors` : "sensors";
    await db.sql(`CREATE SCHEMA ${schema};
      CREATE TABLE ${table} (${column} ${holder === mariadb ? "BINARY(16)" : "uuid"},
        FOREIGN KEY (${column}) REFERENCES ${parent} (id) ON DELETE CASCADE);
      INSERT INTO ${table} VALUES (${idLiteral(holder, OTHER.id)})`);
    await using store = await storeAt(db.url);
    await apply(store, [without("sensors")]);
    assert.deepEqual((await store.devices({ ids: [idOf(1)] }))[0].sensors, [OTHER]);
  });
}

Deno.test("SQLite: a key that names no column, or two, counts", async () => {
  const db = await registry(sqlite);
  await db.sql(`CREATE TABLE a (d TEXT REFERENCES Devices ON DELETE CASCADE);
    CREATE TABLE b (d TEXT, s TEXT, FOREIGN KEY (d, s) REFERENCES sensors ON DELETE CASCADE);
    INSERT INTO a VALUES ('${idOf(2)}'); INSERT INTO b VALUES ('${idOf(1)}', '${OTHER.id}')`);
  await using store = await storeAt(db.url);
  await apply(store, [without("sensors")]);
  assert.deepEqual((await store.devices({ ids: [idOf(1)] }))[0].sensors, [OTHER]);
  await assert.rejects(forgetOne(store, idOf(2)), /table a /);
});
