/** Databases that are set up unlike ours: each works, or says at the start why not. */
import assert from "node:assert/strict";
import { MariaDB, ORACLE, Postgres, shared, SQLite } from "../support/databases.js";
import { apply, device, fleet, idOf, range, version } from "../support/devices.js";
import { assertHolds } from "../support/expect.js";
import { publish } from "../support/mqtt.js";
import { must, run, tempDir } from "../support/process.js";
import { storeAt } from "../support/stores.js";
import { cli, PROGRAM, Worker } from "../support/worker.js";

const [mariadb, postgres, sqlite] = [shared(MariaDB), shared(Postgres), shared(SQLite)];
const OUR_TABLES = [
  "discovery_devices",
  "discovery_history",
  "discovery_migrations",
  "discovery_notes",
  "discovery_holds",
  "discovery_leases",
  "discovery_listening",
  "discovery_notified",
  "discovery_notifier",
  "discovery_client",
];

async function filled(holder) {
  const db = await holder.database();
  await using store = await storeAt(db.url);
  await apply(store, fleet(2));
  return db;
}

/** As the Go handler leaves it. */
async function withoutOurTables(holder) {
  const db = await filled(holder);
  for (const table of OUR_TABLES) await db.sql(`DROP TABLE ${table}`);
  return db;
}

async function older(holder) {
  const db = await filled(holder);
  for (const table of OUR_TABLES.slice(3)) await db.sql(`DROP TABLE ${table}`);
  await db.sql("DELETE FROM discovery_migrations WHERE version > 2");
  return db;
}

/** Inserts, updates, deletes, a heartbeat, and enough changes to trim history. */
async function assertWorks(DATABASE_URL, allowed = /keeps changing/) {
  await using worker = await Worker.start({ DATABASE_URL });
  await publish(worker.brokerUrl, [device(3), device(3), ...range(52).map((n) => version(3, n))]);
  await worker.counted("updated", 52);
  assert.equal((await worker.get(`/devices/${idOf(3)}/history`)).json.history.length, 50);
  assert.equal((await worker.cli("forget", idOf(3))).code, 0);
  assert.deepEqual(worker.lines(/WARN|ERROR/).filter((line) => !allowed.test(line)), []);
}

const schemasOf = async (db, table) =>
  (await db.sql(`SELECT schemaname s FROM pg_tables WHERE tablename = '${table}' ORDER BY 1`))
    .map(({ s }) => s);

Deno.test("Postgres: a role's own schema does not hide the tables in public", async () => {
  const db = await withoutOurTables(postgres);
  await postgres.server.createUser("app", "pw");
  await postgres.server.grant("app", db.name);
  await db.sql("CREATE SCHEMA app AUTHORIZATION app");
  const DATABASE_URL = postgres.server.url(db.name, "app:pw");
  await assertWorks(DATABASE_URL);
  assert.deepEqual(await schemasOf(db, "devices"), ["public"]);

  await db.sql("CREATE TABLE app.devices (LIKE public.devices); GRANT ALL ON app.devices TO app");
  assert.match((await cli(["migrate"], { DATABASE_URL })).stderr, /warning: .*\?schema=public/);
});

Deno.test("Postgres: the URL names the schema, behind PgBouncer too", async () => {
  await using bouncer = await postgres.server.bouncer();
  for (const option of ["schema=IoT", 'search_path="IoT",public', 'currentSchema="IoT"']) {
    const db = await postgres.database();
    await db.sql('CREATE SCHEMA "IoT"');
    await assertWorks(`${bouncer.url(db.name)}?${option}`);
    for (const table of ["devices", ...OUR_TABLES]) {
      assert.deepEqual(await schemasOf(db, table), ["IoT"]);
    }
  }
  const { code, stderr } = await cli(["migrate"], {
    DATABASE_URL: `${bouncer.url("postgres")}?schema=a'b`,
  });
  assert.equal(code, 1, stderr);
  assert.match(stderr, /schema "a'b" does not exist/);
});

Deno.test("Postgres: migrates with no advisory locks, and blames rights only when they are the cause", async () => {
  const db = await postgres.database();
  await postgres.server.createUser("lockless", "pw");
  await db.sql(`GRANT CREATE ON SCHEMA public TO lockless;
    REVOKE EXECUTE ON FUNCTION pg_advisory_xact_lock(bigint), pg_advisory_lock(bigint) FROM PUBLIC`);
  const env = { DATABASE_URL: postgres.server.url(db.name, "lockless:pw") };
  await db.sql("ALTER ROLE lockless SET default_transaction_read_only = on");
  assert.match((await cli(["migrate"], env)).stderr, /is read-only.*lead to the primary\n$/);
  await db.sql("ALTER ROLE lockless RESET default_transaction_read_only");
  const runs = await Promise.all(range(4).map(() => cli(["migrate"], env)));
  assert.deepEqual(runs.map(({ code, stderr }) => [code, stderr]), Array(4).fill([0, ""]));
});

Deno.test("Postgres: a right that is missing on any one table costs no message", async () => {
  const db = await filled(postgres);
  await postgres.server.createUser("partial", "pw");
  await postgres.server.grant("partial", db.name);
  await db.sql("REVOKE INSERT ON discovery_notes FROM partial");
  await using worker = await Worker.start({
    DATABASE_URL: postgres.server.url(db.name, "partial:pw"),
  });
  await publish(worker.brokerUrl, [device(1, { name: "New" })], { qos: 0 });
  await worker.logged(/database is down.*denied.*discovery_notes/);
  await postgres.server.grant("partial", db.name);
  await worker.counted("updated", 1);
});

Deno.test("MariaDB: a table without transactions stops the start, by name", async () => {
  const db = await withoutOurTables(mariadb);
  const engine = ORACLE ? "MyISAM" : "Aria";
  await db.sql(`ALTER TABLE sensors ENGINE = MyISAM; ALTER TABLE actors ENGINE = ${engine}`);
  await using worker = new Worker({ DATABASE_URL: db.url });
  await worker.logged(
    new RegExp(`cannot start: table actors is ${engine}.*sensors is MyISAM.*InnoDB`),
  );
  assert.deepEqual([await worker.child.exited, (await db.sql("SHOW TABLES")).length], [1, 3]);
});

Deno.test("MariaDB: every statement that locks rows names its index, whatever that is called", async () => {
  const db = await filled(mariadb);
  await db.sql(
    "ALTER TABLE devices DROP PRIMARY KEY, ADD n SERIAL PRIMARY KEY, ADD UNIQUE `by id` (id)",
  );
  await db.sql("SET GLOBAL log_output = 'TABLE', general_log = 1");
  await assertWorks(db.url).finally(() => db.sql("SET GLOBAL general_log = 0"));
  const locking = (await db.sql("SELECT argument FROM mysql.general_log"))
    .map(({ argument }) => String(argument)).filter((sql) =>
      /^(UPDATE|DELETE)|FOR UPDATE/.test(sql)
    );
  assert.deepEqual(locking.filter((sql) => !sql.includes("FORCE INDEX")), []);
  for (const verb of ["SELECT", "UPDATE", "DELETE"]) {
    assert.ok(locking.some((sql) => sql.startsWith(verb) && sql.includes("(`by id`)")), verb);
  }
});

Deno.test("MariaDB: works with a statement log, safe updates and a limit on answers", async () => {
  const settings = ["--log-bin=log", "--server-id=1", "--binlog-format=STATEMENT"];
  await using server = await MariaDB.start({ settings });
  const db = await server.database();
  await db.sql("SET GLOBAL sql_safe_updates = 1, sql_select_limit = 2, max_join_size = 5");
  await assertWorks(db.url);
});

for (
  const [holder, sql] of [
    [mariadb, "ALTER TABLE sensors MODIFY type ENUM('bme280', 'reed', 'T') NOT NULL"],
    [
      postgres,
      `CREATE TYPE kind AS ENUM ('BME280', 'Reed', 'T');
      ALTER TABLE sensors ALTER type TYPE kind USING type::kind;
      CREATE FUNCTION tidy() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN NEW.location = lower(NEW.location); RETURN NEW; END';
      CREATE TRIGGER tidy BEFORE INSERT OR UPDATE ON devices FOR EACH ROW EXECUTE FUNCTION tidy()`,
    ],
  ]
) {
  Deno.test(`${holder.name}: an enum works, and a value that the database normalises is no change`, async () => {
    const db = await filled(holder);
    await db.sql(sql);
    // The second is logged only if the device's first two messages fall into different batches.
    await assertWorks(db.url, /keeps changing|stores another value/);
    await using worker = await Worker.start({ DATABASE_URL: db.url });
    const unknownType = device(5);
    unknownType.sensors[0].type = "Other";
    for (
      const message of [device(4), device(4), device(4), device(4, { name: "New" }), unknownType]
    ) {
      await publish(worker.brokerUrl, [message]);
    }
    await worker.logged(/rejected .*00:05: the database refused it: sensors/);
    assert.deepEqual([await worker.count("unchanged"), await worker.count("updated")], [2, 1]);
    const { history } = (await worker.get(`/devices/${idOf(4)}/history`)).json;
    assert.deepEqual([history.length, history[0].changes.map((c) => c.new)], [2, [{
      name: "New",
    }]]);
    await publish(worker.brokerUrl, Array(8).fill(device(4, { name: "New" })), { window: 1 });
    assert.deepEqual((await worker.device(idOf(4))).problems, []);
    assert.equal(worker.lines(/stores another value/).length, 1);
  });
}

async function assertLooks(command, DATABASE_URL) {
  using dir = tempDir();
  const look = (...args) => run([...command, ...args], { env: { DATABASE_URL }, cwd: dir.path });
  const listed = await look("devices", "--json");
  assert.equal(listed.stderr, "");
  assert.deepEqual(JSON.parse(listed.stdout).map(({ sensors }) => sensors.length), [3, 3]);
  assert.match((await look("devices", "02:00:00:00:00:01")).stdout, /Simulated device 1/);
  assert.equal((await look("devices", "--problems", "--json")).stdout, "[]\n");
  assert.match((await look("copy", "--to", "sqlite:copy.db")).stdout, /2 device\(s\) added/);
}

for (const holder of [mariadb, postgres]) {
  Deno.test(`${holder.name}: a look needs only SELECT, and creates no table`, async () => {
    await holder.server.createUser("reader", "pw");
    for (const db of [await filled(holder), await older(holder), await withoutOurTables(holder)]) {
      const tables = () =>
        db.sql(holder === mariadb ? "SHOW TABLES" : "SELECT tablename FROM pg_tables ORDER BY 1");
      const before = await tables();
      await db.sql(
        holder === mariadb
          ? `GRANT SELECT ON ${db.name}.* TO reader@localhost`
          : "GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader",
      );
      for (const login of ["reader:pw", undefined]) {
        await assertLooks(PROGRAM, holder.server.url(db.name, login));
      }
      assert.deepEqual(await tables(), before);
    }
  });
}

Deno.test("SQLite: a look changes no file, and works on a read-only disk", async () => {
  const folder = sqlite.server.dir.path;
  const mount = `mount --bind -o ro ${folder} ${folder} && exec "$@"`;
  const onReadOnlyDisk = [
    "unshare",
    "--map-root-user",
    "--mount",
    "sh",
    "-c",
    mount,
    "sh",
    ...PROGRAM,
  ];
  for (const db of [await filled(sqlite), await withoutOurTables(sqlite)]) {
    const files = () => must(["sh", "-c", `sha256sum ${folder}/*`]);
    const before = await files();
    for (const command of [PROGRAM, onReadOnlyDisk]) await assertLooks(command, db.url);
    assert.equal(await files(), before);
  }
});

Deno.test("SQLite: with its folder gone the worker is down, and carries on when it is back", async () => {
  await using worker = await Worker.start();
  await publish(worker.brokerUrl, [device(1)]);
  const [data, away] = ["data", "away"].map((name) => `${worker.dir.path}/${name}`);
  Deno.renameSync(data, away);
  await publish(worker.brokerUrl, [device(2)], { qos: 0 });
  await worker.logged(/database is down.*discovery.db is gone/);
  await worker.down("database");
  assert.equal(await worker.count("created"), 1);
  Deno.renameSync(away, data);
  await worker.counted("created", 2);
  await assertHolds(worker.fileUrl, fleet(2));
});

Deno.test("SQLite: ~ is the home folder, and options name no file unless 0.1.0 made one so", async () => {
  using dir = tempDir();
  const { denoDir } = JSON.parse(await must([Deno.execPath(), "info", "--json"]));
  const migrate = (DATABASE_URL) =>
    cli(["migrate"], { DATABASE_URL, HOME: `${dir.path}/home`, DENO_DIR: denoDir }, {
      cwd: dir.path,
    });
  dir.write("old.db?mode=rwc", "");
  for (const name of ["~/x.db", "old.db?mode=rwc"]) await migrate(`sqlite:${name}`);
  assert.match((await migrate("sqlite:new.db?mode=rwc")).stdout, /^sqlite:\/.*\/new.db is/);
  const files = await must(["find", ".", "-type", "f", "-size", "+0"], { cwd: dir.path });
  assert.deepEqual(files.trim().split("\n").sort(), [
    "./home/x.db",
    "./new.db",
    "./old.db?mode=rwc",
  ]);
});

Deno.test("the Go handler's form of URL, sockets, and a password as an option all connect", async () => {
  const [my, pg] = [await mariadb.database(), await postgres.database()];
  for (const { server } of [mariadb, postgres]) await server.createUser("digits", "1234");
  for (
    const DATABASE_URL of [
      `root@tcp(127.0.0.1:${mariadb.server.port})/${my.name}?parseTime=true&charset=utf8mb4`,
      `root@unix(${mariadb.server.dir.path}/socket)/${my.name}`,
      `postgresql:///${pg.name}?host=${postgres.server.dir.path}&port=${postgres.server.port}&user=postgres`,
      `postgresql://postgres@/${pg.name}?host=${postgres.server.dir.path}&port=${postgres.server.port}`,
    ]
  ) {
    const { code, stderr } = await cli(["migrate"], { DATABASE_URL });
    assert.deepEqual([code, stderr], [0, ""], DATABASE_URL);
  }
  for (const [{ server }, { name }] of [[mariadb, my], [postgres, pg]]) {
    await server.grant("digits", name);
    await assertWorks(`${server.url(name, "digits")}?password=1234`);
  }
});
