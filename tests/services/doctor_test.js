import assert from "node:assert/strict";
import { Ejabberd, Nats } from "../support/brokers.js";
import { MariaDB, Postgres, shared } from "../support/databases.js";
import { device, idOf } from "../support/devices.js";
import { Mosquitto } from "../support/mosquitto.js";
import { publish, TOPIC } from "../support/mqtt.js";
import { freePort, tempDir } from "../support/process.js";
import { cli, Worker } from "../support/worker.js";

/** The findings, by check. */
function findings({ code, stdout, stderr }) {
  const lines = stdout.split("\n").filter((line) => line.startsWith("FIX"));
  assert.deepEqual([code, stderr], [lines.length > 0 ? 1 : 0, ""], stdout);
  const byCheck = Object.groupBy(lines, (line) => line.split(/ +/)[1]);
  return Object.fromEntries(Object.entries(byCheck).map(([check, all]) => [check, all.join("\n")]));
}

const doctor = async (env, options) =>
  findings(await cli(["doctor"], { MQTT_LISTEN: `${freePort()}`, ...env }, options));

/** A second loopback address stands for the LAN. */
const reachable = (settings = "") =>
  Mosquitto.start(({ port }) => `listener ${port} 127.0.0.2\n${settings}`);

Deno.test("doctor finds nothing beside a healthy worker, and does not disturb it", async () => {
  await using broker = await reachable();
  await using worker = await Worker.start({ MQTT_URL: broker.url, MQTT_SHARE_GROUP: "g" });
  await publish(broker.url, [device(1)]);
  await worker.logged(/created/);
  const before = worker.log;
  const result = await worker.cli("doctor");
  assert.deepEqual(findings(result), {});
  assert.deepEqual(result.stdout.match(/^ok +\w+/gm).map((line) => line.slice(6)), [
    "settings",
    "database",
    "devices",
    "LAN",
    "broker",
  ]);
  assert.equal(worker.log, before);

  await publish(broker.url, [{ ...device(2), sensors: null }]);
  await worker.device(idOf(2));
  assert.match(findings(await worker.cli("doctor")).devices, /1 device.*devices --problems/);
});

Deno.test("doctor before the first start creates nothing, and names wrong and misspelt settings", async () => {
  using dir = tempDir();
  assert.deepEqual(
    await doctor({ MQTT_LISTEN: `${freePort()}`, DATABASE_URL: "memory:" }).then(Object.keys),
    ["LAN"],
  );
  const { settings, LAN, ...rest } = await doctor({ LOST_AFTR: "1h" }, { cwd: dir.path });
  assert.match(settings, /did you mean LOST_AFTER/);
  assert.match(LAN, /MQTT_LISTEN=0.0.0.0:1883/);
  assert.deepEqual([rest, [...Deno.readDirSync(dir.path)]], [{}, []]);
  assert.match((await doctor({ LOST_AFTER: "15" })).settings, /bare number/);
});

Deno.test("doctor names what a broker refuses or withholds", async () => {
  await using guarded = await Mosquitto.start(async (broker) =>
    `max_qos 0\nallow_anonymous false\npassword_file ${await broker.passwords({ me: "pw" })}`
  );
  const login = { MQTT_URL: guarded.url, MQTT_USERNAME: "me" };
  assert.match(
    (await doctor({ ...login, MQTT_PASSWORD: "no" })).broker,
    /login was refused.*MQTT_PASSWORD/,
  );
  const stray = await doctor({ ...login, MQTT_USERNAME: "me\n", MQTT_PASSWORD: "pw" });
  assert.match(stray.settings, /line break/);
  assert.doesNotMatch(stray.broker, /TLS/);
  const { broker, LAN } = await doctor({ ...login, MQTT_PASSWORD: "pw" });
  assert.match(`${broker} ${LAN}`, /only QoS 0.*only on this machine.*listener/);
  assert.match(
    (await doctor({ MQTT_URL: `127.0.0.1:${freePort()}` })).broker,
    /ECONNREFUSED.*start it/,
  );
  await using nats = await Nats.start();
  assert.match(
    (await doctor({ MQTT_URL: nats.url, MQTT_SHARE_GROUP: "g" })).broker,
    /unset MQTT_SHARE_GROUP/,
  );
  await using ejabberd = await Ejabberd.start();
  assert.match((await doctor({ MQTT_URL: ejabberd.url })).broker, /only 300 s/);
  assert.match(
    (await doctor({ MQTT_URL: ejabberd.url, MQTT_SHARE_GROUP: "g" })).broker,
    /no shared subscriptions; unset MQTT_SHARE_GROUP/,
  );
});

Deno.test("doctor --listen finds announcements on other topics", async () => {
  await using broker = await reachable();
  await publish(broker.url, [device(1)], { topic: `/${TOPIC}`, retain: true });
  await publish(broker.url, ["21.5"], { topic: "readings", retain: true });
  const { topics, ...rest } = findings(
    await cli(["doctor", "--listen", "1s"], { MQTT_URL: broker.url }),
  );
  assert.match(topics, /^FIX +topics +02:00:00:00:00:01: .*got "\/lambdaiot\/discovery"[^\n]*$/);
  assert.deepEqual(rest, {});
});

for (const holder of [shared(MariaDB), shared(Postgres)]) {
  Deno.test(`${holder.name}: doctor checks the login, the tables and the rights, and creates nothing`, async () => {
    const { server } = holder;
    const db = await holder.database();
    const check = async (login) =>
      (await doctor({ DATABASE_URL: server.url(db.name, login) })).database;
    assert.match(await check(), /lacks devices.*run migrate/);
    await assert.rejects(db.sql("SELECT * FROM devices"));
    await cli(["migrate"], { DATABASE_URL: db.url });
    await server.createUser("app", "pw");
    assert.match(await check("app:wrong"), /denied|password.*DATABASE_URL/);
    await db.sql(
      holder.name === "MariaDB"
        ? `GRANT SELECT, INSERT, UPDATE ON ${db.name}.* TO app@localhost`
        : "GRANT SELECT, INSERT, UPDATE ON ALL TABLES IN SCHEMA public TO app",
    );
    assert.match(await check("app:pw"), /cannot write sensors: .*denied.*GRANT/);
    await server.grant("app", db.name);
    assert.equal(await check("app:pw"), undefined);
  });
}
