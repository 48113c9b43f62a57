/** A database that fails over, on a real Postgres replica. */
import assert from "node:assert/strict";
import { MariaDB, Postgres } from "../support/databases.js";
import { idOf, range } from "../support/devices.js";
import { heartbeats } from "../support/heartbeats.js";
import { receiver } from "../support/receiver.js";
import { switchboard } from "../support/switchboard.js";
import { until } from "../support/wait.js";
import { Worker } from "../support/worker.js";

async function cluster(Kind = Postgres) {
  const it = new AsyncDisposableStack();
  const primary = it.use(await Kind.start());
  const db = await primary.database();
  const name = it.use(await switchboard(primary.port));
  const phone = it.use(receiver());
  const worker = it.use(
    await Worker.start({
      DATABASE_URL: db.url.replace(`:${primary.port}`, `:${name.port}`),
      LOST_AFTER: "3s",
      NOTIFY_URL: phone.url,
      NOTIFY_EVERY: "1s",
    }),
  );
  const { alive } = it.use(await heartbeats(worker.brokerUrl, range(4)));
  await worker.device(idOf(4));
  const lose = async (n) => {
    alive.delete(n);
    await worker.until(() => phone.told().includes(`${idOf(n)} lost`));
  };
  return Object.assign(it, { primary, db, name, phone, worker, alive, lose });
}

Deno.test("a name that leads to a replica for a while leaves no connection there", async () => {
  await using it = await cluster();
  const { primary, name, worker } = it;
  await using replica = await primary.replica("recovery_min_apply_delay=500ms");
  name.to = replica.port;
  name.cut();
  await worker.logged(/database is down.*read-only/);
  name.to = primary.port;
  await worker.ready();
  await it.lose(1);
  assert.deepEqual(it.phone.told(), [`${idOf(1)} lost`]);
  assert.deepEqual(worker.lines(/gone back/), []);
});

Deno.test("a primary that is demoted with its connections open is left by all of them", async () => {
  await using it = await cluster();
  const { primary, name, worker } = it;
  await using replica = await primary.replica();
  await primary.sql("ALTER SYSTEM SET default_transaction_read_only = on");
  await primary.sql("SELECT pg_reload_conf()");
  await worker.down("database");
  await replica.sql("SELECT pg_promote()");
  name.to = replica.port;
  await worker.ready();
  await it.lose(1);
  await worker.device(idOf(1), "lost");
  assert.deepEqual(it.phone.told(), [`${idOf(1)} lost`]);
  assert.equal(await primary.dropConnections(it.db.name), 0);
});

Deno.test("MariaDB: a read-only server is an outage, even for an account that could write", async () => {
  await using it = await cluster(MariaDB);
  await it.primary.sql("SET GLOBAL read_only = 1");
  await it.worker.logged(/database is down.*read-only.*primary/);
  await it.primary.sql("SET GLOBAL read_only = 0");
  await it.lose(1);
  assert.deepEqual(it.phone.told(), [`${idOf(1)} lost`]);
});

Deno.test("a failover that loses what was told is followed by one message on all that is lost", async () => {
  await using it = await cluster();
  const { primary, name, worker, phone } = it;
  await it.lose(1);
  await until(async () =>
    (await it.db.sql("SELECT 1 FROM discovery_notified WHERE certain = 1"))[0]
  );
  await using replica = await primary.replica("primary_conninfo=");
  await it.lose(2);
  it.alive.set(2, {});
  await primary.kill();
  await replica.sql("SELECT pg_promote()");
  name.to = replica.port;
  const summaries = () => phone.taken.filter((body) => body.includes("lost its latest changes"));
  const { message, devices } = JSON.parse(await worker.until(() => summaries()[0]));
  assert.match(message, /In all, 1 of 4 is lost/);
  assert.deepEqual(devices.map(({ id, status }) => [id, status]), [[idOf(1), "lost"]]);
  await it.lose(3);
  assert.equal(summaries().length, 1);
});

Deno.test("a worker stops when a newer release has migrated its tables", async () => {
  await using it = await cluster();
  await it.db.sql("INSERT INTO discovery_migrations VALUES (999, 0)");
  assert.equal(await it.worker.child.exited, 1);
  assert.match(it.worker.log, /stopping: the database was written by a newer release/);
});
