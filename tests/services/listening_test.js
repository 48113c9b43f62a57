/** A dead device is found whatever happens to the worker, and a late verdict shows. */
import assert from "node:assert/strict";
import { Ejabberd } from "../support/brokers.js";
import { idLiteral, MariaDB, Postgres, shared } from "../support/databases.js";
import { device, fleet, idOf } from "../support/devices.js";
import { Mosquitto } from "../support/mosquitto.js";
import { publish } from "../support/mqtt.js";
import { fakeClock } from "../support/process.js";
import { beatUntil } from "../support/heartbeats.js";
import { Worker } from "../support/worker.js";

const [mariadb, postgres] = [shared(MariaDB), shared(Postgres)];
const statusOf = async (worker, n) => (await worker.device(idOf(n))).status;

/** Lets `ms` pass, while device 2 announces itself four times a second. */
function beatFor(worker, ms) {
  const end = performance.now() + ms;
  return beatUntil([worker], () => performance.now() >= end, { number: 2 });
}

const BREAKS = {
  "the broker restarts": async (_, broker) => (await broker.stop("SIGKILL"), broker.start()),
  "the worker is killed": async (worker) => (await worker.child.stop("SIGKILL"), worker.spawn()),
};

for (const [title, interrupt] of Object.entries(BREAKS)) {
  Deno.test(`a dead device is found though ${title} within every timeout`, async () => {
    await using broker = await Mosquitto.start();
    await using worker = await Worker.start({ MQTT_URL: broker.url, LOST_AFTER: "4s" });
    await publish(broker.url, fleet(2));
    let wasOverdue = false;
    for (let round = 0; await statusOf(worker, 1) === "ok"; round++) {
      assert.ok(round < 12, worker.log);
      await interrupt(worker, broker);
      await worker.ready();
      await beatFor(worker, 2200);
      wasOverdue ||= (await worker.device(idOf(1))).overdue;
    }
    const { history } = (await worker.get(`/devices/${idOf(2)}/history`)).json;
    assert.deepEqual([wasOverdue, history.length], [true, 1]);
  });
}

Deno.test("overdue and unwatched devices show everywhere, with the reason", async () => {
  await using broker = await Mosquitto.start();
  await using worker = await Worker.start({ MQTT_URL: broker.url, LOST_AFTER: "off" });
  await publish(broker.url, fleet(2));
  await worker.counted("created", 2);
  await broker.stop();
  await worker.cli("set", idOf(1), "--lost-after", "1s");
  await worker.until(async () => await worker.metric("lambdaiot_devices_overdue") === 1);
  assert.equal(await worker.metric("lambdaiot_devices_unwatched"), 1);
  for (
    const [n, doubt, why] of [[1, "overdue", /not marked lost yet/], [
      2,
      "unwatched",
      /LOST_AFTER is off/,
    ]]
  ) {
    const { devices } = (await worker.get(`/devices?status=${doubt}`)).json;
    assert.deepEqual(devices.map((one) => [one.id, one.status, one[doubt]]), [[
      idOf(n),
      "ok",
      true,
    ]]);
    assert.match((await worker.get(`/?device=${idOf(n)}`)).text, why);
    assert.match((await worker.get("/")).text, new RegExp(`>1 ${doubt}<`));
    assert.match((await worker.cli("devices")).stdout, new RegExp(` ${doubt} .* ${idOf(n)}`));
    assert.match((await worker.cli("doctor")).stdout, new RegExp(`1 device.*--status ${doubt}`));
  }
});

Deno.test("a link that falls silent without closing makes no device lost", async () => {
  await using broker = await Mosquitto.start();
  await using worker = await Worker.start({ MQTT_URL: broker.url, LOST_AFTER: "3s" });
  await beatFor(worker, 500);
  broker.child.signal("SIGSTOP");
  const frozen = performance.now();
  await worker.until(() => performance.now() - frozen > 5000);
  assert.partialDeepStrictEqual(await worker.device(idOf(2)), { status: "ok", overdue: true });
  broker.child.signal("SIGCONT");
  await worker.device(idOf(2), "lost");
});

Deno.test("Postgres: a kill just after the start delays nothing for long, and leaves no row", async () => {
  const db = await postgres.database();
  const env = { DATABASE_URL: db.url, LAST_SEEN_EVERY: "1h", LOST_AFTER: "3s" };
  await using worker = await Worker.start(env);
  const leases = async () => (await db.sql("SELECT 1 FROM discovery_leases")).length;
  await worker.until(leases);
  await publish(worker.brokerUrl, [device(1)]);
  await worker.child.stop("SIGKILL");
  await worker.spawn().device(idOf(1), "lost");
  await worker.until(async () => await leases() === 1);
});

Deno.test("a worker whose clock is behind says so, and does not blind another", async () => {
  const env = { DATABASE_URL: (await postgres.database()).url, LOST_AFTER: "8s" };
  await using right = await Worker.start(env);
  const clock = await fakeClock(right.dir, "-7");
  await using behind = await Worker.start({
    ...env,
    ...clock,
    LAST_SEEN_EVERY: "1m",
    LOST_AFTER: "30s",
  });
  await behind.logged(/clock is 7s behind the database server's/);
  assert.match((await behind.get("/")).text, /clock is 7s behind/);
  await publish(right.brokerUrl, [device(1)]);
  await right.logged(/lost "Simulated device 1"/);
  assert.deepEqual(right.lines(/clock/), []);
});

Deno.test("forget --unseen-for spares a device whose heartbeats are not written yet", async () => {
  await using worker = await Worker.start({ LAST_SEEN_EVERY: "1h" });
  await publish(worker.brokerUrl, fleet(2));
  // A young worker writes after 1, 2, 4 and 8 s, and then waits as long again.
  await beatUntil([worker], async () => {
    const [silent, live] = JSON.parse((await worker.cli("devices", "--json")).stdout)
      .sort((a, b) => a.name.localeCompare(b.name)).map(({ last_seen }) => Date.parse(last_seen));
    return live - silent > 6500 && Date.now() - live > 2000;
  }, { number: 2 });
  const { stdout, stderr } = await worker.cli("forget", "--unseen-for", "2s", "--yes", "--json");
  assert.deepEqual(JSON.parse(stdout).ids, [idOf(1)]);
  assert.match(stderr, /1 more device.* left out/);
});

Deno.test("on ejabberd, a locked row that stops everything shows in the metrics and on the page", async () => {
  await using broker = await Ejabberd.start();
  const db = await mariadb.database();
  await using worker = await Worker.start({ MQTT_URL: broker.url, DATABASE_URL: db.url });
  await publish(broker.url, [device(1)]);
  await worker.counted("created", 1);
  await using other = await mariadb.server.connect(db.name);
  const id = idLiteral(mariadb, idOf(1));
  await other.query(`BEGIN; SELECT * FROM devices WHERE id = ${id} FOR UPDATE`);
  await publish(broker.url, [device(1, { name: "New" }), device(2)]);
  await worker.until(async () => await worker.metric("lambdaiot_backlog_oldest_seconds") > 5);
  assert.match(
    (await worker.get("/")).text,
    /Announcements are delayed.*another program holds a lock/,
  );
  assert.match(worker.log, /may stop sending other devices' messages/);
  await other.query("COMMIT");
  await worker.counted("created", 2);
  assert.equal(await worker.metric("lambdaiot_backlog_oldest_seconds"), 0);
});

Deno.test("MariaDB: on auto a heartbeat is learnt in real time, and its end is found", async () => {
  const env = { DATABASE_URL: (await mariadb.database()).url, LOST_AFTER: "auto" };
  await using worker = await Worker.start(env);
  let due = 0;
  await worker.until(async () => {
    if (performance.now() < due) return false;
    due = performance.now() + 2000;
    await publish(worker.brokerUrl, [device(1)]);
    return !(await worker.device(idOf(1))).unwatched;
  });
  assert.equal((await worker.device(idOf(1), "lost")).lost_after_seconds, 7);
});
