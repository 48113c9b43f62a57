import assert from "node:assert/strict";
import { database } from "../../src/config/database_url.ts";
import { mysql } from "../../src/stores/sql/mysql.ts";
import { postgres } from "../../src/stores/sql/postgres.ts";
import { SqlStore } from "../../src/stores/sql/store.ts";
import { sqlite } from "../../src/stores/sql/sqlite.ts";
import { certificates } from "../support/certificates.js";
import { MariaDB, ORACLE, Postgres, shared, SQLite } from "../support/databases.js";
import { apply, device, idOf, range } from "../support/devices.js";
import { assertHolds } from "../support/expect.js";
import { mysql8Login } from "../support/mysql8_login.js";
import { publish } from "../support/mqtt.js";
import { storeAt } from "../support/stores.js";
import { cli, Worker } from "../support/worker.js";

const servers = [shared(MariaDB), shared(Postgres)];

/** A store whose connection is cut right after its `count`th statement. */
function dyingAfter(url, count) {
  const target = database(url);
  const dialect = { mysql, postgres, sqlite }[target.kind](target);
  const connect = async () => {
    const connection = await dialect.connect();
    const query = connection.query.bind(connection);
    connection.query = async (...args) => {
      const rows = await query(...args);
      if (--count > 0) return rows;
      connection.close();
      throw new Error("died");
    };
    return connection;
  };
  return new SqlStore({ ...dialect, connect });
}

async function assertMigrated(db) {
  await using store = await storeAt(db.url);
  await apply(store, [device(1)]);
  await assertHolds(db.url, [device(1)]);
  const rows = await db.sql("SELECT version FROM discovery_migrations ORDER BY version");
  assert.deepEqual(rows.map(({ version }) => version), [1, 2, 3, 4, 5, 6, 7]);
}

for (const holder of [...servers, shared(SQLite)]) {
  Deno.test(`${holder.name}: four processes migrate at once`, async () => {
    const db = await holder.database();
    const runs = await Promise.all(range(4).map(() => cli(["migrate"], { DATABASE_URL: db.url })));
    assert.deepEqual(runs.map(({ code, stderr }) => [code, stderr]), Array(4).fill([0, ""]));
    await assertMigrated(db);
  });

  Deno.test(`${holder.name}: a migration may add a column, and a look does without it`, async () => {
    const db = await holder.database();
    {
      await using store = await storeAt(db.url);
      await apply(store, [device(1)]);
    }
    await db.sql("ALTER TABLE discovery_devices DROP COLUMN first_seen");
    await assert.rejects(storeAt(db.url), /lacks the column first_seen/);

    const target = database(db.url);
    const today = { mysql, postgres, sqlite }[target.kind](target);
    const add = "ALTER TABLE discovery_devices ADD COLUMN first_seen BIGINT NOT NULL DEFAULT 7;";
    const next = { ...today, migrations: [...today.migrations, add] };
    for (const [readOnly, expected] of [[true, 0], [false, 7]]) {
      const store = new SqlStore(next, readOnly);
      await store.prepare();
      assert.equal((await store.devices({}))[0].presence.first_seen, expected);
      await store.close();
    }
  });

  Deno.test(`${holder.name}: a migration cut after any statement is finished by the next start`, async () => {
    let deaths = 0;
    for (let finished = false; !finished;) {
      const db = await holder.database();
      const store = dyingAfter(db.url, deaths + 1);
      await store.prepare().then(() => finished = true, (error) => {
        assert.match(error.message, /died/);
        deaths++;
      });
      await store.close();
      await assertMigrated(db);
    }
    assert.ok(deaths > 15);
  });
}

for (const holder of servers) {
  Deno.test(`${holder.name}: an account that may not create tables waits for migrate`, async () => {
    const { server } = holder;
    const db = await holder.database();
    const password = "p@ss/w:rd#?% ü";
    await server.createUser("app", password);
    await server.grant("app", db.name);
    const url = server.url(db.name, `app:${encodeURIComponent(password)}`, "[::1]");
    await using worker = new Worker({ DATABASE_URL: url });
    await worker.logged(/denied.*GRANT.*Or run migrate/);
    assert.equal((await cli(["migrate"], { DATABASE_URL: db.url })).code, 0);
    await server.grant("app", db.name);
    await worker.ready();
    await publish(worker.brokerUrl, [device(1)]);
    await worker.device(idOf(1));
    assert.doesNotMatch(worker.log, /p@ss|p%40ss/);
  });
}

for (const [i, Kind] of [MariaDB, Postgres].entries()) {
  Deno.test(`${Kind.name}: TLS is verified against the CA, and never falls back`, async () => {
    using certs = await certificates();
    await using byAddress = await Kind.start({ tls: certs.server });
    await using byName = await Kind.start({ tls: certs.named });
    const plain = await servers[i].database();
    const [{ name, url }] = [await byAddress.database(), await byName.database()];
    const migrate = (DATABASE_URL, ca = certs.ca) =>
      cli(["migrate"], { DATABASE_URL, DATABASE_CA_FILE: ca.cert });
    const option = Kind === MariaDB ? '?ssl={"rejectUnauthorized":false}' : "?sslmode=disable";

    for (
      const good of [
        url,
        byAddress.url(name, undefined, "[::1]"),
        byName.url(name, undefined, "localhost"),
      ]
    ) {
      assert.equal((await migrate(good)).stderr, "", good);
    }
    for (
      const [attempt, cause] of [
        [await migrate(url, certs.stranger), /certificate/i],
        [await migrate(url + option, certs.stranger), /certificate/i],
        [await migrate(byName.url(name)), /cert/i],
        [await migrate(plain.url), /does not support (secure|SSL)/],
        [await migrate(plain.url + option), /does not support (secure|SSL)/],
      ]
    ) {
      assert.equal(attempt.code, 1, String(cause));
      assert.match(attempt.stderr, cause);
    }

    assert.match((await migrate(url, certs.stranger)).stderr, /set DATABASE_CA_FILE/);
    for (const [target, cause] of [[url, /DATABASE_CA_FILE/], [plain.url, /does not support/]]) {
      const DATABASE_URL = `${target}?${Kind === MariaDB ? "tls=true" : "sslmode=require"}`;
      assert.match((await cli(["migrate"], { DATABASE_URL })).stderr, cause);
    }

    const inUrl = Kind === MariaDB ? option : `?sslmode=verify-full&sslrootcert=${certs.ca.cert}`;
    assert.equal((await cli(["migrate"], { DATABASE_URL: url + inUrl })).stderr, "");
    assert.equal((await cli(["migrate"], { DATABASE_URL: plain.url + inUrl })).code, 1);

    await using worker = await Worker.start({ DATABASE_URL: url, DATABASE_CA_FILE: certs.ca.cert });
    await worker.cli("announce", "--count", "1000");
    await worker.counted("created", 1000);
  });
}

Deno.test("logs in to a played MySQL 8 with a cold password cache, unless the URL forbids it", {
  ignore: !!ORACLE,
}, async () => {
  const db = await servers[0].database();
  using mysql8 = await mysql8Login(servers[0].server.port);
  const DATABASE_URL = `root:p@ss ü@tcp(127.0.0.1:${mysql8.port})/${db.name}?parseTime=true`;
  const forbidden = await cli(["migrate"], {
    DATABASE_URL: `${DATABASE_URL}&allowPublicKeyRetrieval=false`,
  });
  assert.deepEqual([forbidden.code, mysql8.passwords], [1, []]);
  assert.match(forbidden.stderr, /allowPublicKeyRetrieval/);
  await using worker = await Worker.start({ DATABASE_URL });
  await publish(worker.brokerUrl, [device(1)]);
  await worker.device(idOf(1));
  assert.deepEqual([...new Set(mysql8.passwords)], ["p@ss ü\0"]);
});

Deno.test("MariaDB: ssl-mode has MySQL's meanings, on a certificate that names no host", async () => {
  using certs = await certificates();
  await using server = await MariaDB.start({ tls: certs.nameless });
  const [{ url }, plain] = [await server.database(), await servers[0].database()];
  for (
    const [target, mode, ca, code] of [
      [url, "REQUIRED", undefined, 0],
      [url, "VERIFY_CA", certs.ca, 0],
      [url, "VERIFY_CA", certs.stranger, 1],
      [url, "REQUIRED", certs.stranger, 1],
      [url, "DISABLED", certs.stranger, 1],
      [url, "VERIFY_IDENTITY", certs.ca, 1],
      [url, "VERIFY_IDENTITY", undefined, 1],
      [plain.url, "REQUIRED", undefined, 1],
    ]
  ) {
    const env = { DATABASE_URL: `${target}?ssl-mode=${mode}`, DATABASE_CA_FILE: ca?.cert ?? "" };
    const result = await cli(["migrate"], env);
    assert.equal(result.code, code, `${JSON.stringify(env)}: ${result.stderr}`);
    if (code === 1 && target === url) {
      assert.match(result.stderr, /ssl-mode=VERIFY_CA if it names no host/);
    }
  }
});
