/** Notifications, the fleet topic and history, from real workers. */
import assert from "node:assert/strict";
import { MariaDB, Postgres, shared, SQLite } from "../support/databases.js";
import { device, fleet, idOf, range } from "../support/devices.js";
import { Mosquitto, UNLIMITED } from "../support/mosquitto.js";
import { listen, publish } from "../support/mqtt.js";
import { receiver, SECRET } from "../support/receiver.js";
import { read } from "../support/shipping.js";
import { Worker } from "../support/worker.js";

const holders = [shared(SQLite), shared(MariaDB), shared(Postgres)];
const each = (status, ...numbers) => numbers.map((n) => `${idOf(n)} ${status}`);

for (const { name, database } of holders) {
  Deno.test(`${name}: losses and their ends are told once, through refusals and a kill`, async () => {
    await using broker = await Mosquitto.start();
    using hook = receiver();
    hook.answer = ({ url }) => new Response(`no ${url}`, { status: 503 });
    const env = { MQTT_URL: broker.url, DATABASE_URL: (await database()).url, LOST_AFTER: "1s" };
    Object.assign(env, { NOTIFY_URL: hook.url, NOTIFY_EVERY: "1s", MQTT_SHARE_GROUP: "g" });
    await using worker = await Worker.start({ ...env, MQTT_CLIENT_ID: "a" });
    await publish(broker.url, fleet(3));

    await worker.until(async () =>
      await worker.metric('lambdaiot_notifications_total{outcome="failed"}') > 1
    );
    await worker.until(async () =>
      /FIX +notify .*answered 503/.test((await worker.cli("doctor")).stdout)
    );
    const page = (await worker.get("/")).text;
    assert.match(page, /did not get through.*answered 503/);
    assert.equal(worker.lines(/cannot notify.*answered 503/).length, 1);
    await worker.cli("backup", "backup.db");
    const backup = new TextDecoder().decode(Deno.readFileSync(`${worker.dir.path}/backup.db`));
    assert.ok(!(worker.log + page + backup).includes(SECRET));

    await worker.child.stop("SIGKILL");
    hook.answer = () => new Response();
    await using _other = await Worker.start({ ...env, MQTT_CLIENT_ID: "b" });
    await worker.spawn().until(() => hook.told().length >= 3);
    await Promise.all([
      worker.cli("set", idOf(1), "--lost-after", "off"),
      worker.cli("disable", idOf(2)),
      worker.cli("forget", idOf(3)),
    ]);
    await worker.until(() => hook.told().length >= 6);
    const ends = [...each("ok", 1), ...each("disabled", 2), ...each("forgotten", 3)];
    assert.deepEqual(hook.told().sort(), [...each("lost", 1, 2, 3), ...ends].sort());
  });
}

Deno.test("a receiver that hangs costs the intake nothing, and gets the message again", async () => {
  using hook = receiver();
  hook.answer = () => new Promise(() => {});
  await using worker = await Worker.start({
    NOTIFY_URL: hook.url,
    NOTIFY_EVERY: "1s",
    LOST_AFTER: "off",
  });
  await publish(worker.brokerUrl, [device(1)]);
  await worker.cli("set", idOf(1), "--lost-after", "1s");
  await worker.until(() => hook.requests.length > 0);
  hook.answer = () => new Response();
  await publish(worker.brokerUrl, fleet(500, 2));
  assert.deepEqual([await worker.count("created"), worker.lines(/cannot notify/)], [501, []]);
  await worker.logged(/no answer within 30 s/);
  await worker.logged(/get through again/);
  assert.deepEqual(hook.told(), each("lost", 1));
});

Deno.test("a power cut that silences 5,000 devices makes a few messages", async () => {
  await using broker = await Mosquitto.start(UNLIMITED);
  using hook = receiver();
  const env = { MQTT_URL: broker.url, NOTIFY_URL: hook.url, NOTIFY_EVERY: "5s", LOST_AFTER: "3s" };
  await using worker = await Worker.start(env);
  await publish(broker.url, fleet(5000));
  await worker.until(() => hook.taken.at(-1).includes("5,000 of 5,000 are lost"));
  const told = hook.taken.map((body) => JSON.parse(body).devices.length);
  assert.ok(told.length < 6);
  assert.ok(told.every((count) => count <= 1000), `${told}`);
});

Deno.test("the fleet topic follows every change and every connection, and events have names", async () => {
  await using broker = await Mosquitto.start();
  const db = await holders[0].database();
  await using worker = await Worker.start({
    MQTT_URL: broker.url,
    DATABASE_URL: db.url,
    LOST_AFTER: "1s",
  });
  const retained = async () => {
    await using listener = await listen(broker.url, "fleet");
    const [{ text, retain }] = await listener.atLeast(1);
    return retain && JSON.parse(text);
  };
  {
    await using events = await listen(broker.url, `events/${idOf(2)}`);
    await publish(broker.url, [device(1, { name: "z" }), device(2)]);
    const names = {
      name: "Simulated device 2",
      location: "Workshop",
      mac_address: "02:00:00:00:00:02",
    };
    for (const { text } of await events.atLeast(2)) {
      assert.partialDeepStrictEqual(JSON.parse(text), names);
    }
  }
  await worker.until(async () => (await retained()).counts.lost === 2);
  const { counts, lost } = await retained();
  assert.deepEqual([counts, lost.map(({ id }) => id)], [
    { ok: 0, pending: 0, lost: 2, disabled: 0 },
    [2, 1].map(idOf),
  ]);
  assert.deepEqual(Object.keys(lost[0]), [
    "id",
    "name",
    "location",
    "mac_address",
    "last_seen",
    "status",
  ]);
  db.sql("UPDATE devices SET status_id = 2");
  await worker.until(async () => (await retained()).counts.pending === 2);
  await broker.stop("SIGKILL");
  await broker.start();
  await worker.until(async () => (await retained()).counts.pending === 2);
  const written = ["notified", "notifier"].flatMap((table) =>
    db.sql(`SELECT * FROM discovery_${table}`)
  );
  assert.deepEqual(written, []);
});

Deno.test("under an ACL without the fleet topic, all else goes on", async () => {
  await using broker = await Mosquitto.start(async (broker) => {
    const acl = broker.dir.write("acl", read("deploy/mosquitto.acl").replace(/.*\/fleet\n/, ""));
    return `acl_file ${acl}\npassword_file ${await broker.passwords({
      worker: "pw",
      observer: "pw",
    })}`;
  });
  await using worker = await Worker.start({ MQTT_URL: broker.url.replace("//", "//worker:pw@") });
  await worker.logged(/does not let us publish to lambdaiot\/discovery\/fleet/);
  await using events = await listen(broker.url, "events/+", {
    username: "observer",
    password: "pw",
  });
  await worker.cli("announce");
  await events.atLeast(1);
  assert.equal(worker.lines(/WARN|ERROR/).length, 1);
});

Deno.test("the route, the command and the page give the same history", async () => {
  await using worker = await Worker.start({ LOST_AFTER: "1s", TZ: "Asia/Tokyo" });
  await publish(worker.brokerUrl, fleet(60));
  await worker.until(async () => await worker.metric('lambdaiot_devices{status="lost"}') === 60);
  const { history, next } = (await worker.get("/history?since=1h")).json;
  const rest = (await worker.get(`/history?after=${next}`)).json;
  assert.deepEqual([history.length, rest.history.length, rest.next], [100, 20, null]);
  assert.deepEqual(JSON.parse((await worker.cli("history", "--json")).stdout), [
    ...history,
    ...rest.history,
  ]);
  const table = (await worker.cli("history", "--type", "lost", "--since", "1h")).stdout;
  const tokyo = new Date(Date.parse(history[0].time) + 9 * 3_600_000).toISOString().slice(11, 19);
  assert.match(table.split("\n")[1], new RegExp(`${tokyo} +lost .*${history[0].name}`));
  assert.equal(table.trim().split("\n").length, 61);
  const page = (await worker.get("/?history=all&type=created")).text;
  assert.equal(page.match(/class="event"/g).length, 50);
  const bad = ["since=soon", "type=x", "after=1"].map((query) => worker.get(`/history?${query}`));
  assert.deepEqual((await Promise.all(bad)).map(({ status }) => status), range(3).map(() => 400));
});
