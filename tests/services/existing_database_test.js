import assert from "node:assert/strict";
import { MariaDB, ORACLE, Postgres, shared, SQLite } from "../support/databases.js";
import { contents, device, fleet, idOf, sorted } from "../support/devices.js";
import { drained } from "../support/expect.js";
import { publish } from "../support/mqtt.js";
import { storeAt } from "../support/stores.js";
import { cli, Worker } from "../support/worker.js";

const [mariadb, postgres, sqlite] = [shared(MariaDB), shared(Postgres), shared(SQLite)];

/** Tables as another program might have made them: wider, narrower and referred to. */
async function existing(holder) {
  const db = await holder.database();
  const isMysql = holder === mariadb;
  const key = isMysql ? "BINARY(16)" : "uuid";
  const end = isMysql ? " DEFAULT CHARSET utf8mb3" : "";
  const id = (uuid) => isMysql ? `UNHEX('${uuid.replaceAll("-", "")}')` : `'${uuid}'`;
  const components = (table) =>
    `CREATE TABLE ${table} (id ${key} PRIMARY KEY, device_id ${key} NOT NULL, unit VARCHAR(9),
      name VARCHAR(20) NOT NULL, type VARCHAR(20) NOT NULL, data_type_id SMALLINT NOT NULL,
      FOREIGN KEY (device_id) REFERENCES devices (id))${end};`;
  const { device: known, sensors: [sensor] } = device(1);
  await db.sql(`
    CREATE TABLE statuses (id SMALLINT PRIMARY KEY);
    INSERT INTO statuses VALUES (1), (2), (3), (4);
    CREATE TABLE devices (id ${key} PRIMARY KEY, owner VARCHAR(9) NOT NULL DEFAULT 'nobody',
      name VARCHAR(20) NOT NULL UNIQUE, description TEXT, location VARCHAR(20), status_id SMALLINT,
      FOREIGN KEY (status_id) REFERENCES statuses (id))${end};
    ${components("sensors")} ${components("actors")}
    CREATE TABLE readings (sensor_id ${key}, value INT, FOREIGN KEY (sensor_id) REFERENCES sensors (id));
    INSERT INTO devices VALUES (${id(known.id)}, 'ops', '${known.name}', NULL, NULL, 1),
      (${id(idOf(99))}, 'ops', 'Never heard', NULL, NULL, 1);
    INSERT INTO sensors VALUES (${id(sensor.id)}, ${
    id(known.id)
  }, 'C', '${sensor.name}', '${sensor.type}', 2);
    INSERT INTO readings VALUES (${id(sensor.id)}, 21)`);
  if (isMysql) {
    await db.sql("ALTER TABLE actors CONVERT TO CHARSET utf8mb3 COLLATE utf8mb3_unicode_ci");
  }
  const asStored = {
    ...device(1, { description: "", location: "" }),
    sensors: [sensor],
    actors: [],
  };
  const definitions = () =>
    db.sql(
      isMysql
        ? "SHOW CREATE TABLE devices; SHOW CREATE TABLE sensors; SHOW CREATE TABLE actors"
        : `SELECT attrelid, attname, atttypmod, (SELECT COUNT(*) FROM pg_index WHERE indrelid = attrelid) i,
          (SELECT COUNT(*) FROM pg_trigger WHERE tgrelid = attrelid) t FROM pg_attribute
          WHERE attrelid::regclass::text IN ('devices', 'sensors', 'actors') ORDER BY 1, 2`,
    );
  return { ...db, asStored, definitions };
}

async function refusesAlone(holder, bad) {
  const db = await existing(holder);
  await using worker = await Worker.start({ DATABASE_URL: db.url });
  const good = fleet(bad.length, 50);
  const send = (messages) => publish(worker.brokerUrl, messages, { qos: 0 });
  await send(bad.flatMap(([message], i) => [message, good[i]]));
  await drained(worker, send);

  const [, ...rejections] = (await worker.get("/rejections")).json.rejections;
  assert.equal(rejections.length, bad.length);
  for (const [i, { reasons }] of rejections.reverse().entries()) {
    assert.match(reasons[0], bad[i][1]);
  }
  await using store = await storeAt(db.url);
  const heard = (await contents(store)).filter(({ mac_address }) => mac_address);
  assert.deepEqual(heard, sorted([...good, db.asStored]));
}

const withActorName = (announcement, name) => (announcement.actors[1].name = name, announcement);
const REFUSED = [
  [device(2, { name: "x".repeat(21) }), /refused it: devices: .*(too long|truncated)/],
  [withActorName(device(3), "x".repeat(21)), /refused it: actors: .*(too long|truncated)/],
  [device(4, { location: "x".padEnd(21) }), /refused it: devices: .*location/],
  [device(1, { name: "x".padEnd(21) }), /refused it: devices: .*name/],
  [device(5, { name: "Never heard" }), /refused it: devices: .*duplicate/i],
];

const ODD_MODE = `ANSI,NO_BACKSLASH_ESCAPES${ORACLE ? "" : ",EMPTY_STRING_IS_NULL"}`;

for (const mode of ["STRICT_TRANS_TABLES", "", ODD_MODE]) {
  Deno.test(`MariaDB with sql_mode '${mode}': what the tables refuse is rejected alone`, async () => {
    await mariadb.server.sql(`SET GLOBAL sql_mode = '${mode}'`);
    try {
      await refusesAlone(mariadb, [
        ...REFUSED,
        [device(6, { name: "Lamp 💡" }), /Incorrect string value.*name|Cannot convert string/],
        [device(1, { name: "Lamp 💡" }), /Incorrect string value.*name|Cannot convert string/],
      ]);
    } finally {
      await mariadb.server.sql("SET GLOBAL sql_mode = DEFAULT");
    }
  });
}

Deno.test("Postgres: what the tables refuse is rejected alone", () =>
  refusesAlone(postgres, REFUSED));

Deno.test("MariaDB outside strict mode: a column with an implicit default still works", async () => {
  const db = await existing(mariadb);
  await db.sql(
    "ALTER TABLE devices ALTER owner DROP DEFAULT; SET GLOBAL sql_mode = 'NO_BACKSLASH_ESCAPES'",
  );
  try {
    await using worker = await Worker.start({ DATABASE_URL: db.url });
    await publish(worker.brokerUrl, [device(2, { name: "a\\'); -- " })]);
    assert.equal((await worker.device(idOf(2))).name, "a\\'); -- ");
  } finally {
    await db.sql("SET GLOBAL sql_mode = DEFAULT");
  }
});

for (const holder of [mariadb, postgres]) {
  Deno.test(`${holder.name}: an existing database is used as it is`, async () => {
    const db = await existing(holder);
    const before = await db.definitions();
    await using worker = await Worker.start({ DATABASE_URL: db.url, LOST_AFTER: "1s" });
    assert.deepEqual(await db.definitions(), before);

    const renamed = structuredClone(db.asStored);
    renamed.sensors[0].name = "Renamed";
    await publish(worker.brokerUrl, [db.asStored, renamed]);
    await worker.device(idOf(1), "lost");
    assert.deepEqual([await worker.count("unchanged"), await worker.count("updated")], [1, 1]);
    const [row] = await db.sql(`SELECT s.name, unit, value, owner, description FROM readings
      JOIN sensors s ON s.id = sensor_id JOIN devices d ON d.id = device_id`);
    assert.deepEqual({ ...row }, {
      name: "Renamed",
      unit: "C",
      value: 21,
      owner: "ops",
      description: null,
    });
    const { status, last_seen, mac_address, description } = await worker.device(idOf(99));
    assert.deepEqual([status, last_seen, mac_address, description], ["ok", null, null, ""]);

    await db.sql("UPDATE sensors SET name = 'Edited by hand'");
    await publish(worker.brokerUrl, [renamed]);
    await worker.counted("updated", 2);
    assert.equal((await worker.device(idOf(1))).sensors[0].name, "Renamed");
    const refused = await worker.cli("forget", idOf(1));
    assert.equal(refused.code, 1, refused.stderr);
    assert.match(refused.stderr, /the table readings refer to it/);
  });
}

for (const holder of [mariadb, postgres, sqlite]) {
  Deno.test(`${holder.name}: a missing column or a wrong id type stops the start, by name`, async () => {
    const db = await holder.database();
    await db.sql(
      "CREATE TABLE devices (id INT PRIMARY KEY, name TEXT, description TEXT, status_id INT)",
    );
    await using worker = new Worker({ DATABASE_URL: db.url });
    assert.equal(await worker.child.exited, 1);
    assert.match(
      worker.log,
      /devices\.id has the type int.*table devices lacks the column location/i,
    );
    await assert.rejects(async () => await db.sql("SELECT * FROM discovery_migrations"));
  });

  Deno.test(`${holder.name}: a database from a newer release is refused`, async () => {
    const db = await holder.database();
    assert.equal((await cli(["migrate"], { DATABASE_URL: db.url })).code, 0);
    await db.sql("INSERT INTO discovery_migrations VALUES (99, 0)");
    const { code, stderr } = await cli(["migrate"], { DATABASE_URL: db.url });
    assert.equal(code, 1, stderr);
    assert.match(stderr, /newer release/);
  });
}
