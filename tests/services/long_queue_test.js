/** A heartbeat that waits at the broker behind many others is no silence. */
import assert from "node:assert/strict";
import { Ejabberd, Nats } from "../support/brokers.js";
import { fleet, idOf, range } from "../support/devices.js";
import { everLost } from "../support/expect.js";
import { heartbeats } from "../support/heartbeats.js";
import { Mosquitto, UNLIMITED } from "../support/mosquitto.js";
import { publish, TOPIC } from "../support/mqtt.js";
import { slowLink } from "../support/slow_link.js";
import { Worker } from "../support/worker.js";

const withoutProbes = ({ dir }) =>
  `max_queued_messages 100000\nacl_file ${dir.write("acl", `topic readwrite ${TOPIC}\n`)}`;

const SET_UPS = {
  "Mosquitto": { start: () => Mosquitto.start(UNLIMITED) },
  "Mosquitto that lets no probe through": { start: () => Mosquitto.start(withoutProbes) },
  "Mosquitto, in a share group": { start: () => Mosquitto.start(UNLIMITED), MQTT_SHARE_GROUP: "g" },
  "ejabberd": { start: () => Ejabberd.start() },
  // A message that finds NATS's window full, as it may after a probe, comes only when it is resent.
  "NATS": { start: () => Nats.start("20s"), others: 6000 },
};

for (const [name, { start, others = 600, ...env }] of Object.entries(SET_UPS)) {
  Deno.test(`${name}: behind a long queue only the dead device is lost`, async () => {
    // Made beforehand, since the heartbeats would stand still meanwhile.
    const storm = fleet(others, 5).map((one) => JSON.stringify(one));
    await using broker = await start();
    using link = await slowLink(broker.port);
    const MQTT_URL = broker.url.replace(`:${broker.port}`, `:${link.port}`);
    await using worker = await Worker.start({ MQTT_URL, LOST_AFTER: "1h", ...env });
    await using beating = await heartbeats(broker.url, range(4), 700);
    await worker.counted("created", 4);
    await worker.cli("set", "--search", "Simulated", "--lost-after", "3s", "--yes");
    beating.alive.delete(1);
    await worker.device(idOf(1), "lost");

    // They take about nine seconds.
    link.bytesPerSecond = 100 * others;
    await publish(broker.url, storm);
    beating.alive.delete(2);
    await worker.counted("created", 4 + others);
    await worker.device(idOf(2), "lost");
    assert.deepEqual(await everLost(worker), [idOf(2), idOf(1)]);
    assert.deepEqual(worker.lines(/is down/), []);
  });
}

Deno.test("a dead device is found after the ACL has stopped the probes, if the others are heard", async () => {
  await using broker = await Mosquitto.start(({ dir }) =>
    `acl_file ${dir.write("acl", "topic readwrite #\n")}`
  );
  await using worker = await Worker.start({ MQTT_URL: broker.url, LOST_AFTER: "3s" });
  await using beating = await heartbeats(broker.url, range(3));
  await worker.until(() => beating.rounds > 5);
  withoutProbes(broker);
  broker.child.signal("SIGHUP");
  beating.alive.delete(1);
  await worker.device(idOf(1), "lost");
  assert.deepEqual(await everLost(worker), [idOf(1)]);
});
