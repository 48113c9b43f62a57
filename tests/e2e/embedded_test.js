/** The embedded broker among clients that are not ours. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { connect } from "node:net";
import { connect as connectTls } from "node:tls";
import mqtt from "mqtt";
import { EmbeddedBroker } from "../../src/mqtt/embedded/broker.ts";
import { device, fleet, idOf, range } from "../support/devices.js";
import { client, listen, publish, TOPIC } from "../support/mqtt.js";
import { procField } from "../support/process.js";
import { RawClient } from "../support/raw_client.js";
import { abandonSessions, retainTopics } from "../support/traffic.js";
import { Worker } from "../support/worker.js";

const start = (env) => Worker.start({ DATABASE_URL: "memory:", ...env });
const portOf = (worker) => Number(new URL(worker.brokerUrl).port);

Deno.test("sessions, queues and retained messages are bounded, and announcements never give way", async () => {
  await using worker = await start();
  await abandonSessions(portOf(worker), 1, () => ["large"]);
  await publish(worker.brokerUrl, Array(300).fill(Buffer.alloc(500_000)), {
    topic: "large",
    window: 2,
  });
  await worker.logged(/queue is full/);
  await abandonSessions(portOf(worker), 1000, () => ["news"]);
  await publish(worker.brokerUrl, Array(2000).fill("eleven byte"), { topic: "news" });
  await worker.logged(/sessions take \d+ MiB/);
  await retainTopics(portOf(worker), 3000, 50_000);
  await worker.logged(/retained messages take \d+ MiB/);
  await publish(worker.brokerUrl, fleet(100), { retain: true });
  assert.equal(await worker.count("created"), 100);
  assert.equal(worker.lines(/WARN.*embedded broker/).length, 3);
  assert.ok(await procField(worker.child.process.pid, "status", "VmHWM") < 192 * 1024);
});

Deno.test("a sleeping client gets what was queued and retained, once, at QoS 1 and 2", async () => {
  await using worker = await start();
  const wake = async (clean, filter) => {
    const heard = [];
    const sleeper = mqtt.connect(worker.brokerUrl, {
      clientId: "sleeper",
      clean,
      reconnectPeriod: 0,
    });
    sleeper.on("message", (_topic, payload) => heard.push(String(payload)));
    await sleeper.subscribeAsync([filter, "end"], { qos: 2 });
    await sleeper.publishAsync("end", "end", { qos: 2 });
    await worker.until(() => heard.includes("end"));
    await sleeper.subscribeAsync("nothing");
    await sleeper.endAsync();
    return heard;
  };
  await publish(worker.brokerUrl, ["old", "kept"], { topic: "state", retain: true, window: 1 });
  assert.deepEqual(await wake(false, "state"), ["kept", "end"]);
  for (const qos of [1, 2]) {
    await publish(worker.brokerUrl, [`qos ${qos}`], { topic: "state", qos });
  }
  assert.deepEqual(await wake(false, "other"), ["qos 1", "qos 2", "end"]);
  assert.deepEqual(await wake(false, "other"), ["end"]);
  await publish(worker.brokerUrl, ["unwanted"], { topic: "state" });
  await wake(true, "other");
  assert.deepEqual(await wake(false, "other"), ["end"]);
});

Deno.test("a filter gets the retained messages that it matches, and no others", async () => {
  await using worker = await start();
  for (const topic of ["a", "a/b", "a/b/c", "a//c", "ab", "b/b", "gone"]) {
    await publish(worker.brokerUrl, topic === "gone" ? ["ü", ""] : ["ü"], {
      topic,
      retain: true,
      window: 1,
    });
  }
  const filters = {
    "a": "a",
    "a/#": "a a/b a/b/c a//c",
    "+/b": "a/b b/b",
    "a/+": "a/b",
    "a/+/c": "a/b/c a//c",
    "+": "a ab",
  };
  for (const [filter, topics] of Object.entries(filters)) {
    await using reader = await client(worker.brokerUrl);
    const heard = [];
    reader.on("message", (topic, payload) => heard.push(String(payload) === "ü" ? topic : "END"));
    await reader.subscribeAsync([filter, `lambdaiot/discovery/status/+`]);
    await worker.until(() => heard.includes("END"));
    assert.equal(heard.join(" "), `${topics} END`);
  }
});

Deno.test("a frozen subscriber misses messages, and the others get their events", async () => {
  await using worker = await start();
  await using frozen = await client(worker.brokerUrl, { clientId: "frozen" });
  await frozen.subscribeAsync("#");
  frozen.stream.unpipe().pause();
  await using listener = await listen(worker.brokerUrl, `events/${idOf(1)}`);
  const flood = publish(worker.brokerUrl, Array(40).fill(Buffer.alloc(500_000)), {
    topic: "x",
    window: 1,
  });
  await worker.logged(/subscriber frozen has stopped reading/);
  await flood;
  await publish(worker.brokerUrl, [device(1)]);
  await listener.atLeast(1);
});

Deno.test("each client that is turned away is logged once, with its address and the cure", async () => {
  await using worker = await start();
  const address = { host: "127.0.0.1", port: portOf(worker) };
  await worker.cli("announce");
  await publish(worker.brokerUrl, [device(2)], {
    protocolId: "MQIsdp",
    protocolVersion: 3,
    clientId: "x".repeat(40),
  });
  assert.deepEqual([await worker.count("created"), worker.lines(/WARN/)], [2, []]);
  for (const _ of range(3)) {
    await assert.rejects(publish(worker.brokerUrl, ["1"], { topic: "home/temp\n" }));
    await once(connectTls(address), "error");
    await once(connect(address).end(Buffer.of(0, 0)).resume(), "close");
  }
  const twins = [];
  for (const _ of range(4)) twins.push(await client(worker.brokerUrl, { clientId: "esp" }));
  await Promise.all(twins.map((twin) => twin.endAsync(true)));
  const causes = [
    /"home\/temp.n".*line break/,
    /speaks TLS.*use a plain/,
    /broke the rules/,
    /same client id, "esp"/,
  ];
  for (const cause of causes) assert.match(await worker.logged(cause), /turned away 127.0.0.1: /);
  assert.equal(worker.lines(/WARN/).length, causes.length);
});

Deno.test("a second worker with our client id does not leave our status offline", async () => {
  await using first = await start();
  await using statuses = await listen(first.brokerUrl, "status/+");
  const [{ topic }] = await statuses.atLeast(1);
  await publish(first.brokerUrl, [""], { topic: `${TOPIC}/${topic}`, retain: true });
  await publish(first.brokerUrl, [device(1)]);
  await first.logged(/02:00:00:00:00:01|created/);
  assert.deepEqual(first.lines(/another worker/), []);
  const MQTT_CLIENT_ID = topic.split("/")[1];
  await using second = await start({ MQTT_URL: first.brokerUrl, MQTT_CLIENT_ID });
  await first.logged(/another worker has our MQTT_CLIENT_ID/);
  await second.child.stop();
  await using late = await listen(first.brokerUrl, "status/+");
  assert.equal((await late.atLeast(1))[0].text, "online");
});

Deno.test("with overlapping filters a message comes once, and again with DUP if it is not acknowledged", async () => {
  await using worker = await start();
  const wake = () => RawClient.connect(portOf(worker), { clientId: "a", clean: false });
  const first = await wake();
  first.acknowledges = false;
  for (const [filter, qos] of [["x/#", 0], ["x/+", 1], ["x/y", 1]]) {
    await first.subscribe(filter, qos);
  }
  await first.publish([{ topic: "x/y", payload: "on", qos: 2 }]);
  const second = await wake();
  await second.ping();
  await second.leave({ cleanly: true });
  const once = { topic: "x/y", payload: "on", qos: 1, retain: false };
  assert.deepEqual([first.heard, second.heard], [[{ ...once, dup: false }], [{
    ...once,
    dup: true,
  }]]);
});

Deno.test("a device needs no login if none is set or MQTT_ALLOW_ANONYMOUS is, but never gives a wrong one", async () => {
  const login = { MQTT_USERNAME: "me", MQTT_PASSWORD: "pw" };
  await using open = await Worker.start();
  await using mixed = await Worker.start({ ...login, MQTT_ALLOW_ANONYMOUS: "true" });
  await publish(open.brokerUrl, [device(1)], { username: "anyone", password: "any" });
  await publish(mixed.brokerUrl, [device(1)]);
  await publish(mixed.brokerUrl, [device(2)], { username: "me", password: "pw" });
  await assert.rejects(publish(mixed.brokerUrl, [device(3)], { username: "me", password: "no" }));
  assert.equal((await open.get("/devices")).json.devices.length, 1);
  assert.equal((await mixed.get("/devices")).json.devices.length, 2);
});

Deno.test("the broker sets its alarm by a client's keep-alive as soon as that has logged in", async () => {
  const listen = { host: "127.0.0.1", port: 0 };
  const broker = await EmbeddedBroker.start({ topic: "d", listen, broker: { ok() {} } });
  await using stack = new AsyncDisposableStack();
  stack.defer(() => broker.close());
  const alarms = [];
  broker.tickBy = (time) => alarms.push(time);
  stack.use(await RawClient.connect(broker.address.port, { clientId: "a", keepalive: 2 }));
  assert.ok(Math.min(...alarms) <= broker.clock.monotonic() + 3000, `${alarms}`);
});
