/** Brokers that have rules for client ids, or limits on what they take. */
import assert from "node:assert/strict";
import mqttPacket from "mqtt-packet";
import { device, fleet, idOf } from "../support/devices.js";
import { assertHolds, assertWatches } from "../support/expect.js";
import { Mosquitto } from "../support/mosquitto.js";
import { listen, publish } from "../support/mqtt.js";
import { slowLink } from "../support/slow_link.js";
import { Worker } from "../support/worker.js";

for (const MQTT_SHARE_GROUP of ["", "g"]) {
  Deno.test(`where the login is the client id, nothing costs the session (group "${MQTT_SHARE_GROUP}")`, async () => {
    await using broker = await Mosquitto.start("use_username_as_clientid true");
    const as = (user) => broker.url.replace("//", `//${user}:pw@`);
    const env = { MQTT_URL: as("worker"), LOST_AFTER: "3s", MQTT_SHARE_GROUP };
    await using worker = await Worker.start(env);
    await assertWatches(worker, as("boards"));
    assert.deepEqual(worker.lines(/is down|cannot prove/), []);

    assert.match((await worker.cli("doctor")).stdout, /hint +broker .*login for the client id/);
    await worker.ready();
    await worker.child.stop();
    await publish(as("boards"), fleet(10, 2));
    assert.match((await worker.cli("doctor", "--listen", "1s")).stdout, /FIX +topics .*login/);
    assert.equal((await worker.cli("announce")).code, 0);
    await worker.spawn().device(idOf(1), "ok");
    await worker.counted("created", 8);
    assert.deepEqual(worker.lines(/no session/), []);
  });
}

Deno.test("where client ids need a prefix, the commands get in, and a wrong id is named", async () => {
  await using broker = await Mosquitto.start("clientid_prefixes site-");
  const env = { MQTT_URL: broker.url, MQTT_CLIENT_ID: "site-w", LOST_AFTER: "2s" };
  await using worker = await Worker.start(env);
  assert.match((await worker.cli("doctor")).stdout, /ok +broker/);
  assert.equal((await worker.cli("announce")).code, 0);
  await worker.device(idOf(1), "lost");
  assert.deepEqual(worker.lines(/is down|cannot prove/), []);
  worker.env.MQTT_CLIENT_ID = "w";
  assert.match((await worker.cli("doctor")).stdout, /FIX +broker .*MQTT_CLIENT_ID/);
});

Deno.test("a command leaves no session behind", async () => {
  await using broker = await Mosquitto.start(({ dir }) =>
    `persistence true\npersistence_location ${dir.path}/`
  );
  await using worker = await Worker.start({ MQTT_URL: broker.url, MQTT_CLIENT_ID: "the-worker" });
  for (const command of ["doctor", "announce"]) await worker.cli(command);
  await worker.counted("created", 1);
  await broker.stop();
  const saved = Deno.readTextFileSync(`${broker.dir.path}/mosquitto.db`);
  assert.ok(saved.includes("the-worker"));
  assert.doesNotMatch(saved, /the-worker-[0-9a-f]{6}/);
});

for (const MQTT_SHARE_GROUP of ["", "g"]) {
  Deno.test(`with max_qos 0 a lone dead device is found (group "${MQTT_SHARE_GROUP}")`, async () => {
    await using broker = await Mosquitto.start("max_qos 0");
    const env = { MQTT_URL: broker.url, LOST_AFTER: "2s", MQTT_SHARE_GROUP };
    await using worker = await Worker.start(env);
    await publish(broker.url, [device(1)], { qos: 0 });
    await worker.device(idOf(1), "lost");
    assert.deepEqual(worker.lines(/is down|cannot prove/), []);
  });
}

for (
  const settings of [
    "max_packet_size 2048",
    "message_size_limit 2048",
    "message_size_limit 2048\nmax_inflight_messages 1",
    "message_size_limit 2048\nmax_qos 0",
  ]
) {
  Deno.test(`with ${settings.replace("\n", " and ")}, the fleet topic lists what fits`, async () => {
    await using broker = await Mosquitto.start(settings);
    await using worker = await Worker.start({ MQTT_URL: broker.url, LOST_AFTER: "2s" });
    assert.equal((await worker.cli("announce", "--count", "20")).code, 0);
    const { lost } = await worker.until(async () => {
      await using late = await listen(broker.url, "fleet");
      const retained = JSON.parse((await late.atLeast(1))[0].text);
      return retained.counts.lost === 20 && retained;
    });
    assert.ok(lost.length >= 4 && lost.length < 20, `${lost.length}`);
    assert.deepEqual(worker.lines(/is down|does not let us/), []);

    const large = worker.dir.write(
      "large.json",
      JSON.stringify(device(1, { name: "x" })).padEnd(3000),
    );
    if (settings.includes("max_qos")) return;
    assert.match((await worker.cli("announce", large)).stderr, /error: .*too large/i);
  });
}

Deno.test("no more messages await their acknowledgement than the broker's Receive Maximum", async () => {
  await using broker = await Mosquitto.start("max_inflight_messages 2");
  let [out, most] = [0, 0];
  const parsers = {
    server: mqttPacket.parser().on("packet", ({ cmd, qos }) => {
      if (cmd === "publish" && qos === 1) most = Math.max(most, ++out);
    }),
    client: mqttPacket.parser({ protocolVersion: 5 }).on("packet", ({ cmd }) => {
      if (cmd === "puback") out--;
    }),
  };
  using link = await slowLink(broker.port, Infinity, (side, bytes) => parsers[side].parse(bytes));
  const env = { MQTT_URL: `127.0.0.1:${link.port}`, MQTT_SHARE_GROUP: "g", LOST_AFTER: "3s" };
  await using worker = await Worker.start(env);
  await assertWatches(worker, broker.url);
  await assertHolds(worker.fileUrl, [device(1, { status_id: 3 }), device(2), device(3)]);
  assert.equal(most, 2);
});
