/**
 * Plays the same traffic, from clients of MQTT 3.1.1 and 5, to the embedded broker and to Mosquitto, and compares what each client gets.
 *
 * These differences are kept out of the comparison, each for a limit of ours:
 * - A session holds no copy of the retained messages. So they come oldest first, and one that is
 *   replaced before a slow subscriber's turn has come is left out.
 * - A session has one queue, so a QoS 0 message does not overtake one that waits for its window.
 * - No message is held until its release, so QoS 2 is passed on at its arrival. One that is
 *   retained is therefore published on its own here.
 *
 * And these, where Mosquitto 2.0.11 breaks a rule:
 * - It keeps a filter's first `nl` and `rap` when that is subscribed to again, against 3.8.4-3. So
 *   they stay the same here.
 * - On MQTT 3.1.1 overlapping filters bring the QoS of the first that it finds, not the highest,
 *   against 3.3.5-1. So they all have one QoS here.
 */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { device, idOf, range } from "../support/devices.js";
import { Mosquitto, UNLIMITED } from "../support/mosquitto.js";
import { publish, TOPIC } from "../support/mqtt.js";
import { must } from "../support/process.js";
import { RawClient } from "../support/raw_client.js";
import { read } from "../support/shipping.js";
import { until } from "../support/wait.js";
import { Worker } from "../support/worker.js";

const portOf = (worker) => Number(new URL(worker.brokerUrl).port);
const start = (env) => Worker.start({ DATABASE_URL: "memory:", ...env });

/** Each client has its own choice. The second one's overlap. */
const FILTERS = [["a", "a/+", "b/#"], ["#", "+/x", "b/#"], ["+/x", "+", "+/+/y"]];
const who = fc.nat(2);
const qos = fc.nat(2);
const topic = fc.constantFrom("a", "a/x", "a/", "b", "b/x", "b/x/y", "b//y");
const message = fc.record({
  topic,
  qos,
  retain: fc.boolean(),
  empty: fc.nat(5).map((n) => n === 3),
  twice: fc.boolean(),
  properties: fc.constantFrom(
    undefined,
    { contentType: "a/b", payloadFormatIndicator: true, userProperties: { k: ["1", "2"], l: "ü" } },
    { responseTopic: "r", correlationData: Buffer.of(0, 255) },
  ),
});
const options = fc.record({ nl: fc.boolean(), rap: fc.boolean(), rh: fc.nat(2), id: fc.nat(2) });
const step = fc.oneof(
  {
    weight: 3,
    arbitrary: fc.tuple(fc.constant("connect"), who, fc.nat(3), fc.option(message, { freq: 2 })),
  },
  { weight: 4, arbitrary: fc.tuple(fc.constant("subscribe"), who, fc.nat(2), qos, options) },
  {
    weight: 6,
    arbitrary: fc.tuple(
      fc.constant("publish"),
      who,
      fc.array(message, { minLength: 1, maxLength: 4 }),
    ),
  },
  fc.tuple(fc.constant("unsubscribe"), who, fc.nat(2)),
  fc.tuple(fc.constant("deaf"), who),
  { weight: 2, arbitrary: fc.tuple(fc.constant("leave"), who, fc.boolean()) },
);

/** Messages must keep their order only within a lane. A payload starts with its sender's QoS. */
function lane({ qos, retain, topic, payload, properties }) {
  return `${qos} ${retain} ${properties?.subscriptionIdentifier} ${
    retain || payload === "" ? topic : payload[0]
  }`;
}

/** For each step, what each client got. `run` keeps one play apart from the others. */
async function play(port, run, versions, steps) {
  const clients = [];
  const seen = [];
  const firstOptions = {};
  let count = 0;
  const real = ({ topic, empty, ...rest }) => ({
    ...rest,
    topic: `${run}/${topic}`,
    payload: empty ? "" : `${rest.qos}:${++count}`,
  });
  const filter = (n, choice) => `${run}/${FILTERS[n][choice % FILTERS[n].length]}`;
  const actions = {
    async connect(n, cleanness = 1, will) {
      const old = clients[n];
      clients[n] = await RawClient.connect(port, {
        clientId: `${run}-${n}`,
        protocolVersion: versions[n],
        clean: cleanness === 0,
        properties: { sessionExpiryInterval: cleanness === 0 ? 0 : 3600 },
        will: will && real(will),
      });
      await old?.closed;
      seen.push(`${n} present: ${clients[n].sessionPresent}`);
    },
    async subscribe(n, choice, qos, options) {
      const { nl, rap } = firstOptions[filter(n, choice)] ??= options;
      const wanted = n === 1 && versions[n] < 5 ? 1 : qos;
      seen.push(await clients[n].subscribe(filter(n, choice), wanted, { ...options, nl, rap }));
    },
    unsubscribe: async (n, choice) => seen.push(await clients[n].unsubscribe(filter(n, choice))),
    deaf: (n) => clients[n].acknowledges = false,
    async publish(n, messages) {
      const alone = ({ qos, retain }) => qos === 2 && retain;
      await clients[n].publish(messages.filter((one) => !alone(one)).map(real));
      for (const one of messages.filter(alone)) await clients[n].publish([real(one)]);
    },
    async leave(n, cleanly) {
      await clients[n].leave({ cleanly });
      clients[n] = undefined;
    },
  };
  const take = async (action, n, ...args) => {
    await actions[action](n, ...args);
    // A broker answers a ping after all that came before it. QoS 2 takes two more exchanges.
    for (let round = 0; round < 4; round++) {
      await Promise.all(clients.map((client) => client?.ping()));
    }
    seen.push(
      clients.map((client) =>
        client?.heard.splice(0).sort((a, b) => lane(a).localeCompare(lane(b)))
      ),
    );
  };
  for (const [action, n, ...args] of steps) {
    if (!clients[n] && action !== "connect") await take("connect", n);
    await take(action, n, ...args);
  }
  await Promise.all(clients.map((client) => client?.leave({ cleanly: true })));
  return seen;
}

Deno.test("ordinary traffic reaches each subscriber as it does through Mosquitto", async () => {
  await using mosquitto = await Mosquitto.start("set_tcp_nodelay true\nmax_inflight_messages 0");
  await using worker = await start();
  let run = 0;
  const kinds = new Set();
  const property = fc.asyncProperty(
    fc.array(step, { minLength: 10, maxLength: 30, size: "max" }),
    fc.array(fc.constantFrom(4, 5, 5), { minLength: 3, maxLength: 3 }),
    async (steps, versions) => {
      const name = `r${++run}`;
      const [ours, theirs] = await Promise.all(
        [portOf(worker), mosquitto.port].map((port) => play(port, name, versions, steps)),
      );
      assert.deepEqual(ours, theirs);
      for (const { qos, retain, dup } of ours.flat(2).filter((one) => one?.topic)) {
        kinds.add(
          `${qos} ${retain} ${dup}`,
        );
      }
    },
  );
  await fc.assert(property, { seed: 24, numRuns: Number(Deno.env.get("RUNS") ?? 150) });
  assert.ok(kinds.size >= 9, [...kinds].join());
});

/** All that a subscriber gets which is `slow` or `silent` for a while, and then comes back. */
async function catchUp(port, run, { manner, version, receiveMaximum, retained, live }) {
  const properties = { sessionExpiryInterval: 3600, receiveMaximum };
  const login = { clientId: run, protocolVersion: version, clean: false, properties };
  using sender = await RawClient.connect(port, { clientId: `${run}-sender` });
  const send = (topics, more) =>
    sender.publish(
      topics.map((n, i) => ({ topic: `${run}/${n}`, payload: `${i}`, qos: 1, ...more })),
    );
  await send(range(retained), { retain: true, payload: "old" });
  using first = await RawClient.connect(port, login);
  first.acknowledges = false;
  await first.subscribe(`${run}/#`, 1);
  if (manner === "silent") first.socket.pause();
  await send(live);
  await send(["end"]);
  if (manner === "slow") first.acknowledgeHeard();
  using last = manner === "slow" ? first : await RawClient.connect(port, login);
  await until(() => last.heard.some(({ topic }) => topic.endsWith("/end")));
  const got = last.heard.map(({ topic, payload, retain }) => `${retain} ${topic} ${payload}`);
  return [got.slice(0, retained).sort(), got.slice(retained)];
}

Deno.test("a subscriber that is slow, or silent on a dead link, catches up as on Mosquitto", async () => {
  await using mosquitto = await Mosquitto.start(`set_tcp_nodelay true\n${UNLIMITED}`);
  await using worker = await start();
  const story = fc.record({
    manner: fc.constantFrom("slow", "silent"),
    version: fc.constantFrom(4, 5),
    receiveMaximum: fc.constantFrom(1, 20, 1000),
    retained: fc.nat(40),
    live: fc.array(fc.nat(40), { maxLength: 300, size: "max" }),
  });
  let run = 0;
  const property = fc.asyncProperty(story, async (story) => {
    const name = `r${++run}`;
    const [ours, theirs] = await Promise.all(
      [portOf(worker), mosquitto.port].map((port) => catchUp(port, name, story)),
    );
    assert.deepEqual(ours, theirs);
    assert.equal(ours.flat().length, story.retained + story.live.length + 1);
  });
  await fc.assert(property, { seed: 39, numRuns: 40 });
});

Deno.test("Mosquitto's clients and Python's paho pass messages between the versions", async () => {
  await using worker = await start();
  const at = ["-h", "127.0.0.1", "-p", `${portOf(worker)}`];
  for (const [from, to] of [["5", "311"], ["31", "5"], ["5", "5"]]) {
    const extra = from === "5" ? ["-D", "publish", "user-property", "k", "v"] : [];
    await must([
      "mosquitto_pub",
      ...at,
      "-V",
      from,
      "-t",
      "t",
      "-m",
      from,
      "-r",
      "-q",
      "2",
      ...extra,
    ]);
    const got = await must([
      "mosquitto_sub",
      ...at,
      "-V",
      to,
      "-t",
      "+",
      "-q",
      "2",
      "-C",
      "1",
      "-F",
      "%p %P",
    ]);
    assert.equal(got.trim(), from === "5" && to === "5" ? "5 k:v" : from);
  }
  // As Home Assistant does, it tells overlapping subscriptions apart by their identifiers.
  const script = `
import paho.mqtt.client as mqtt
from paho.mqtt.properties import Properties
from paho.mqtt.packettypes import PacketTypes
client = mqtt.Client(protocol=mqtt.MQTTv5)
def got(client, _, message):
    print(message.properties.SubscriptionIdentifier, message.properties.UserProperty)
    if message.properties.SubscriptionIdentifier == [2]:
        client.disconnect()
client.on_message = got
client.connect("127.0.0.1", ${portOf(worker)})
for number, filter in [(1, "a/+"), (2, "a/#")]:
    properties = Properties(PacketTypes.SUBSCRIBE)
    properties.SubscriptionIdentifier = number
    client.subscribe(filter, 1, properties=properties)
properties = Properties(PacketTypes.PUBLISH)
properties.UserProperty = [("b", "1"), ("2", ""), ("b", "3")]
client.publish("a/b", "x", 1, properties=properties)
client.loop_forever()`;
  assert.equal(
    await must(["/usr/bin/python3", "-c", script]),
    [1, 2].map((id) => `[${id}] [('b', '1'), ('2', ''), ('b', '3')]\n`).join(""),
  );
  assert.deepEqual(worker.lines(/WARN/), []);
});

Deno.test("a subscriber that reads its queue slowly gets all of it", async () => {
  await using worker = await start();
  const wake = () => RawClient.connect(portOf(worker), { clientId: "slow", clean: false });
  const first = await wake();
  await first.subscribe("t", 1);
  await first.leave({ cleanly: true });
  await publish(worker.brokerUrl, Array(900).fill("x".repeat(1500)), { topic: "t" });
  using second = await wake();
  second.socket.on("data", ({ length }) => {
    second.socket.pause();
    // That is 100 kB a second.
    setTimeout(() => second.socket.resume(), length / 100);
  });
  await worker.until(() => second.heard.length === 900);
  assert.deepEqual(worker.lines(/WARN/), []);
});

const BRIDGES = [...read("docs/brokers.md").matchAll(/```conf\n([^]*?)```/g)].map(([, block]) =>
  block
);

for (const [i, prefix, version] of [[0, "", "v311"], [1, "barn/", "v311"], [0, "", "v50"]]) {
  Deno.test(`the manual's bridge${prefix && " with a prefix"}, on ${version}, carries a site, both ways and with no echo`, async () => {
    await using worker = await start({
      MQTT_USERNAME: "device",
      MQTT_PASSWORD: "THE_DEVICES_PASSWORD",
    });
    const [plain, prefixed] = BRIDGES;
    const topics = [plain, prefixed][i].match(/^topic .*/gm).join("\n");
    const lines = plain.replace(/^topic .*/gm, "").replace(
      /^address .*/m,
      `address 127.0.0.1:${portOf(worker)}`,
    );
    await using site = await Mosquitto.start(
      `${lines}\n${topics}\ntopic echo both 1\nbridge_protocol_version mqtt${version}`,
    );
    await using local = await RawClient.connect(site.port, { clientId: "board" }).then((client) =>
      Object.assign(client, { [Symbol.asyncDispose]: () => client.leave({ cleanly: true }) })
    );
    await local.subscribe("#", 0);
    await worker.until(() => local.heard.some(({ payload }) => payload === "online"));
    await local.publish([{ topic: "echo", payload: "once", qos: 1 }]);
    await publish(site.url, [device(1), "{"], { topic: prefix + TOPIC });
    await worker.device(idOf(1));
    await worker.until(() =>
      local.heard.some(({ topic }) => topic === `${prefix}${TOPIC}/rejected/unknown`)
    );
    assert.equal(local.heard.filter(({ topic }) => topic === "echo").length, 1);
    assert.deepEqual(worker.lines(/turned away/), []);
  });
}

for (const embedded of [true, false]) {
  Deno.test(`a retained announcement is a problem until it is cleared, on ${embedded ? "our broker" : "Mosquitto"}`, async () => {
    await using broker = await Mosquitto.start();
    await using worker = await Worker.start(embedded ? {} : { MQTT_URL: broker.url });
    const send = async (message, retain) => {
      const handled = async () =>
        await worker.count("unchanged") + await worker.count("ignored") +
        await worker.count("created");
      const before = await handled();
      await publish(worker.brokerUrl, [message], { retain });
      await worker.until(async () => await handled() > before);
    };
    const problems = async () =>
      (await worker.device(idOf(1))).problems.map(({ kind, message }) => `${kind}: ${message}`)
        .join();
    for (const retain of [false, false, true]) await send(device(1), retain);
    await worker.logged(/WARN.*retained/);
    if (!embedded) {
      await worker.child.stop();
      await worker.spawn().counted("ignored", 1);
    }
    assert.match(await problems(), /^payload: .*retained.*without the retain flag/);
    assert.match(
      (await worker.cli("doctor")).stdout,
      /FIX +broker .*retains an announcement from 02:00:00:00:00:01/,
    );
    await send(device(1), false);
    assert.match(await problems(), /retained/);
    await send("", true);
    await send(device(1), false);
    assert.equal(await problems(), "");
    assert.equal(worker.lines(/WARN.*retained/).length, embedded ? 1 : 0, "it is said only once");
  });
}
