/** No device is blamed for a worker that is away, or for a broker that carries nothing. */
import assert from "node:assert/strict";
import { Postgres, shared } from "../support/databases.js";
import { idOf, range } from "../support/devices.js";
import { heartbeats } from "../support/heartbeats.js";
import { Mosquitto } from "../support/mosquitto.js";
import { TOPIC } from "../support/mqtt.js";
import { must } from "../support/process.js";
import { switchboard } from "../support/switchboard.js";
import { Worker } from "../support/worker.js";

const postgres = shared(Postgres);
/** Of 300 ms each, and so more than three timeouts. */
const ROUNDS = 32;

/** An even number of devices, so that Mosquitto deals each always to the same worker. */
async function pair() {
  const it = new AsyncDisposableStack();
  const broker = it.use(await Mosquitto.start());
  const { url } = await postgres.database();
  const { port } = postgres.server;
  const line = it.use(await switchboard(port));
  const env = { MQTT_URL: broker.url, MQTT_SHARE_GROUP: "g", LOST_AFTER: "3s" };
  const a = it.use(await Worker.start({ ...env, MQTT_CLIENT_ID: "a", DATABASE_URL: url }));
  const DATABASE_URL = url.replace(`:${port}`, `:${line.port}`);
  const b = it.use(await Worker.start({ ...env, MQTT_CLIENT_ID: "b", DATABASE_URL }));
  const beating = it.use(await heartbeats(broker.url, range(8)));
  await a.until(async () => await a.metric('lambdaiot_devices{status="ok"}') === 8);
  const wait = async (rounds) => {
    const end = beating.rounds + rounds;
    await a.until(() => beating.rounds >= end);
  };
  const events = async (type) =>
    (await a.get(`/history?type=${type}`)).json.history.map(({ device_id }) => device_id);
  return Object.assign(it, { broker, line, a, b, alive: beating.alive, wait, events });
}

for (const signal of ["SIGTERM", "SIGKILL"]) {
  Deno.test(`nobody is lost while a worker is away after ${signal}, and that is said`, async () => {
    await using it = await pair();
    const { a, b } = it;
    await b.child.stop(signal);
    it.alive.delete(1);
    it.alive.delete(2);
    await it.wait(ROUNDS);
    await a.logged(/share group is down.*not running: b\).*mosquitto_sub -i b /);
    assert.equal((await a.get("/readyz")).status, 200);
    assert.match((await a.get("/")).text, /A worker is away/);
    assert.match((await a.cli("doctor")).stdout, /FIX +broker .*not running: b\)/);
    assert.deepEqual(await it.events("lost"), []);

    if (signal === "SIGKILL") b.spawn();
    else await must(["mosquitto_sub", "-p", `${it.broker.port}`, "-i", "b", "-t", "none", "-E"]);
    await a.logged(/share group is back/);
    for (const n of [1, 2]) await a.device(idOf(n), "lost");
    assert.equal((await it.events("lost")).length, 2);
  });
}

Deno.test("what a worker held while it was cut off undoes nothing, and revives nobody", async () => {
  await using it = await pair();
  const { a, b, line, alive } = it;
  const port = line.to;
  line.to = undefined;
  line.cut();
  // With seven devices, each goes to the two workers in turn.
  alive.delete(8);
  alive.set(1, { description: "old" });
  await it.wait(4);
  alive.set(1, { description: "new" });
  await it.wait(4);
  alive.delete(1);
  await it.wait(ROUNDS);
  await a.logged(/share group is down.* b, which cannot use the database/);
  assert.deepEqual(await it.events("lost"), []);

  line.to = port;
  await b.ready();
  const { description, last_seen } = await a.device(idOf(1), "lost");
  assert.equal(description, "new");
  assert.ok(Date.now() - Date.parse(last_seen) > 300 * ROUNDS, last_seen);
  const changes = (await a.get(`/devices/${idOf(1)}/history`)).json.history;
  assert.deepEqual(changes.map(({ type }) => type), ["lost", "updated", "updated", "created"]);
});

Deno.test("what the broker kept for a stopped worker takes no device back through old states", async () => {
  await using it = await pair();
  const { a, b, alive } = it;
  await b.child.stop();
  alive.delete(8);
  for (const description of ["old", "new"]) {
    alive.set(1, { description });
    await it.wait(4);
  }
  alive.delete(1);
  b.spawn();
  await a.device(idOf(1), "lost");
  const changes = (await a.get(`/devices/${idOf(1)}/history`)).json.history;
  assert.deepEqual(changes.map(({ type }) => type), ["lost", "updated", "updated", "created"]);
});

Deno.test("a broker that answers pings and carries nothing is down, and no device is blamed", async () => {
  const OPEN = "topic readwrite #\n";
  await using broker = await Mosquitto.start(({ dir }) => `acl_file ${dir.write("acl", OPEN)}`);
  await using worker = await Worker.start({ MQTT_URL: broker.url, LOST_AFTER: "3s" });
  await using beating = await heartbeats(broker.url, range(3));
  await worker.until(() => beating.rounds > 5);
  const allow = (acl) => (broker.dir.write("acl", acl), broker.child.signal("SIGHUP"));
  allow(`topic readwrite ${TOPIC}/status/+\n`);
  await worker.down("broker");
  await worker.logged(/broker is down.*does not deliver our test message/);
  assert.match((await worker.cli("doctor")).stdout, /FIX +broker .*down for the running worker/);
  beating.alive.delete(1);
  allow(OPEN);
  await worker.device(idOf(1), "lost");
  assert.equal(worker.lines(/WARN +lost/).length, 1);
  assert.deepEqual(worker.lines(/another client/), []);
});
