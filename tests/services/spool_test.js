/** What the embedded broker has acknowledged is not lost, on a database server. */
import assert from "node:assert/strict";
import { chunks } from "../../src/lib/lists.ts";
import { idLiteral, MariaDB, Postgres, shared } from "../support/databases.js";
import { fleet, idOf, namesIn, version } from "../support/devices.js";
import { assertHolds } from "../support/expect.js";
import { publish } from "../support/mqtt.js";
import { storeAt } from "../support/stores.js";
import { switchboard } from "../support/switchboard.js";
import { PROGRAM, Worker } from "../support/worker.js";

const [mariadb, postgres] = [shared(MariaDB), shared(Postgres)];
const drained = (worker) =>
  worker.until(async () => await worker.metric("lambdaiot_backlog_messages") === 0);

/** A worker whose way to the database can be cut. */
async function cuttable(options) {
  const it = new AsyncDisposableStack();
  const { url } = await postgres.database();
  const { port } = postgres.server;
  const line = it.use(await switchboard(port));
  const DATABASE_URL = url.replace(`:${port}`, `:${line.port}`);
  const worker = it.use(await Worker.start({ DATABASE_URL }, options));
  const cut = () => (line.to = undefined, line.cut());
  return Object.assign(it, { url, worker, cut, mend: () => line.to = port });
}

Deno.test("MariaDB: 10,000 devices that were all acknowledged outlast a kill", async () => {
  const { url } = await mariadb.database();
  await using worker = await Worker.start({ DATABASE_URL: url });
  const devices = fleet(10_000);
  await Promise.all([...chunks(devices, 100)].map((some) => publish(worker.brokerUrl, some)));
  await worker.child.stop("SIGKILL");
  await drained(await worker.spawn().ready());
  await assertHolds(url, devices);
});

Deno.test("a stop during an outage leaves all on disk, QoS 0 too, for this database alone", async () => {
  await using it = await cuttable();
  const { worker } = it;
  it.cut();
  await publish(worker.brokerUrl, fleet(5), { qos: 0 });
  await worker.until(async () => await worker.metric("lambdaiot_backlog_messages") === 5);
  assert.equal(await worker.child.stop(), 0, worker.log);
  assert.match(worker.log, /5 message\(s\) on disk/);

  const { DATABASE_URL } = worker.env;
  worker.env.DATABASE_URL = (await postgres.database()).url;
  await worker.spawn().logged(/holds announcements for another DATABASE_URL/);
  await drained(await worker.ready());
  assert.equal(await worker.count("created"), 0);
  await worker.child.stop();
  it.mend();
  worker.env.DATABASE_URL = DATABASE_URL;
  await worker.spawn().counted("created", 5);
  await assertHolds(it.url, fleet(5));
});

Deno.test("with the disk full too, a device is not acknowledged, and the log says why", async () => {
  const script = 'mkdir -p data && mount -t tmpfs -o size=4k full data && exec "$@"';
  await using it = await cuttable({
    program: ["unshare", "-rm", "sh", "-c", script, "sh", ...PROGRAM],
  });
  const { worker } = it;
  it.cut();
  for (const qos of [1, 2]) {
    await assert.rejects(publish(worker.brokerUrl, fleet(20), { qos }), /closed/);
  }
  await worker.logged(/cannot be kept on disk.*No space left.*not acknowledged/);
  it.mend();
  await worker.ready();
  await publish(worker.brokerUrl, fleet(21));
  await assertHolds(it.url, fleet(21));
});

Deno.test("MariaDB: while one device waits, a kill takes no other back to what the file has", async () => {
  const db = await mariadb.database();
  await using worker = await Worker.start({ DATABASE_URL: db.url });
  await publish(worker.brokerUrl, [version(1, 1), version(2, 1)]);
  const lock = async (n) => {
    const other = await mariadb.server.connect(db.name);
    await other.query(
      `BEGIN; SELECT 1 FROM devices WHERE id = ${idLiteral(mariadb, idOf(n))} FOR UPDATE`,
    );
    return other;
  };
  {
    await using _first = await lock(1);
    {
      await using _second = await lock(2);
      await publish(worker.brokerUrl, [version(1, 2), version(2, 2)]);
    }
    await publish(worker.brokerUrl, [version(2, 3)]);
    await worker.counted("updated", 2);
    await worker.child.stop("SIGKILL");
  }
  // As if the clock had been wrong, so that the dates cannot tell which is newer.
  await db.sql("UPDATE discovery_devices SET last_seen = 1800000000");
  await drained(await worker.spawn().ready());
  await assertHolds(db.url, [version(1, 2), version(2, 3)]);
  await using store = await storeAt(db.url);
  assert.deepEqual(namesIn((await store.history([idOf(2)])).get(idOf(2))), ["v1", "v2", "v3"]);
});
