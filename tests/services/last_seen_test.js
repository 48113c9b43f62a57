/** LAST_SEEN_EVERY, on real workers. */
import assert from "node:assert/strict";
import { noWrites } from "../../src/registry/writes.ts";
import { MariaDB, Postgres, shared, SQLite } from "../support/databases.js";
import { device, fleet, idOf } from "../support/devices.js";
import { publish } from "../support/mqtt.js";
import { storeAt } from "../support/stores.js";
import { beatUntil } from "../support/heartbeats.js";
import { Worker } from "../support/worker.js";

const holders = [shared(SQLite), shared(MariaDB), shared(Postgres)];

async function stored(url, number) {
  await using store = await storeAt(url);
  return (await store.devices({ ids: [idOf(number)] }))[0];
}

const history = async (worker) => (await worker.get(`/devices/${idOf(1)}/history`)).json.history;

/** Announces device 1 every `ms`, until `done`. */
const beat = (worker, everyMs, done) => beatUntil([worker], done, { everyMs });

for (const { name, database } of holders) {
  Deno.test(`${name}: last-seen times wait, show at once, and are written on a stop; changes never wait`, async () => {
    const { url } = await database();
    const env = { DATABASE_URL: url, LAST_SEEN_EVERY: "1h", LOST_AFTER: "off" };
    await using worker = await Worker.start(env);
    await publish(worker.brokerUrl, fleet(3));
    const fresh = async () => Date.parse((await worker.device(idOf(1))).last_seen);
    await beat(worker, 0, async () => await fresh() > (await stored(url, 1)).presence.last_seen);
    await publish(worker.brokerUrl, fleet(3));
    await worker.cli("forget", idOf(3));
    const shown = await fresh();
    assert.equal(await worker.child.stop(), 0);
    assert.equal((await stored(url, 1)).presence.last_seen, shown);
    assert.equal(await stored(url, 3), undefined);
    await using store = await storeAt(url);
    assert.deepEqual((await store.leases()).map(({ defersMs }) => defersMs), [0]);

    await worker.spawn().ready();
    await publish(worker.brokerUrl, [device(1), device(2, { name: "Changed" })]);
    await worker.child.stop("SIGKILL");
    assert.equal((await stored(url, 2)).details.name, "Changed");
  });
}

Deno.test("a short timeout bounds the wait: a device is lost only once it is silent", async () => {
  await using worker = await Worker.start({ LAST_SEEN_EVERY: "1h", LOST_AFTER: "3s" });
  const started = performance.now();
  await beat(worker, 100, () => performance.now() - started > 7000);
  await worker.device(idOf(1), "lost");
  assert.deepEqual((await history(worker)).map(({ type }) => type), ["lost", "created"]);
});

Deno.test("on auto, gaps are measured although last-seen times wait, and a stored rhythm is used", async () => {
  await using worker = await Worker.start({ LAST_SEEN_EVERY: "1h", LOST_AFTER: "auto" });
  await beat(worker, 1000, async () => (await stored(worker.fileUrl, 1)).notes?.trial?.count > 1);
  await worker.child.stop("SIGKILL");
  // How a trial ends is tested with the clock in hand.
  await using store = await storeAt(worker.fileUrl);
  const notes = new Map([[idOf(1), { rhythm: 1000 }]]);
  await store.transaction((tx) => tx.write({ ...noWrites(), notes }));
  await worker.spawn().ready();
  assert.equal((await worker.device(idOf(1), "lost")).lost_after_seconds, 3);
});

for (const { name, database } of holders.slice(1)) {
  Deno.test(`${name}: a sighting that dies with its worker makes no other mark the device early`, async () => {
    const env = { DATABASE_URL: (await database()).url, LOST_AFTER: "6s" };
    await using other = await Worker.start(env);
    await using doomed = await Worker.start({ ...env, LAST_SEEN_EVERY: "1h" });
    await publish(doomed.brokerUrl, [device(1)]);
    const created = Date.now();
    await doomed.until(() => Date.now() > created + 2000);
    const heard = Date.now();
    await publish(doomed.brokerUrl, [device(1)]);
    await doomed.child.stop("SIGKILL");
    await other.device(idOf(1), "lost");
    assert.ok(Date.parse((await history(other))[0].time) >= heard + 6000);
  });
}

Deno.test("a database that fails the waiting writes shows as down, and the stop says what is lost", async () => {
  const db = await holders[0].database();
  await using worker = await Worker.start({ DATABASE_URL: db.url, LAST_SEEN_EVERY: "1s" });
  await publish(worker.brokerUrl, [device(1)]);
  const breakWrites = () =>
    db.sql(
      "CREATE TRIGGER broken BEFORE UPDATE ON discovery_devices BEGIN DELETE FROM absent; END",
    );
  breakWrites();
  await beat(worker, 100, async () => (await worker.get("/readyz")).status === 503);
  db.sql("DROP TRIGGER broken");
  await worker.ready();
  breakWrites();
  await beat(worker, 100, async () => (await worker.get("/readyz")).status === 503);
  assert.equal(await worker.child.stop(), 1);
  assert.match(worker.log, /last-seen of 1 device\(s\) is not written/);
});
