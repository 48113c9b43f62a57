/** The embedded broker against the numbered statements of MQTT 3.1.1 and 5, in this process. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { EmbeddedBroker } from "../../src/mqtt/embedded/broker.ts";
import { range } from "../support/devices.js";
import { RawClient } from "../support/raw_client.js";
import { packet, text } from "../support/traffic.js";
import { until } from "../support/wait.js";

/** `taken` has what reached the intake, which settles it unless `holds` is set. */
async function start(more) {
  const it = { taken: [], backlog: { bytes: 0 } };
  const push = (message) => (it.taken.push(message), it.holds || message.settle());
  const broker = await EmbeddedBroker.start({
    ...{ topic: "d", clientId: "w", listen: { host: "127.0.0.1", port: 0 }, ...more },
    ...{
      intake: { push, backlog: it.backlog, keepOnDisk() {} },
      broker: { ok() {} },
      misdirected() {},
      turnedAway() {},
      announced() {},
    },
  });
  const { port } = broker.address;
  const connect = (login) =>
    RawClient.connect(port, { clientId: crypto.randomUUID(), protocolVersion: 5, ...login });
  return Object.assign(it, { broker, port, connect, [Symbol.asyncDispose]: () => broker.close() });
}

const bytes = (...all) => Buffer.of(...all);
const ID = bytes(0, 1);
const withLength = (...parts) => {
  const all = Buffer.concat(parts);
  return Buffer.concat([bytes(all.length), all]);
};
const connectPacket = (level, flags, ...rest) =>
  packet(0x10, text("MQTT"), bytes(level, flags, 0, 0), ...rest);

/** Each with its version, and the code of its CONNACK if it gets one. */
const BAD_LOGINS = {
  "3.1.0-1, no CONNECT first": [4, bytes(0xc0, 0)],
  "3.1.2-2, level 0": [4, connectPacket(0, 2, text("a")), 1],
  "3.1.2-3, the reserved flag": [4, connectPacket(4, 3, text("a"))],
  "3.1.2-14, a will at QoS 3": [4, connectPacket(4, 0x1e, text("a"), text("t"), text(""))],
  "3.1.2-22, a password alone": [4, connectPacket(4, 0x42, text("a"), text("pw"))],
  "3.1.3-8, no id for a session": [4, connectPacket(4, 0, text("")), 2],
  "1.5.3-2, a NUL in the id": [4, connectPacket(4, 2, text("a\0"))],
  "4.7.1-1, a will on a wildcard": [
    5,
    connectPacket(5, 6, bytes(0), text("a"), bytes(0), text("#"), text("")),
    0x90,
  ],
  "a receive maximum of 0": [
    5,
    connectPacket(5, 2, withLength(bytes(0x21, 0, 0)), text("a")),
    0x82,
  ],
  "a property twice": [
    5,
    connectPacket(5, 2, withLength(bytes(0x21, 0, 1, 0x21, 0, 1)), text("a")),
    0x82,
  ],
  "4.12.0-1, authentication": [
    5,
    connectPacket(5, 2, withLength(bytes(0x15), text("X")), text("a")),
    0x8c,
  ],
};

Deno.test("a CONNECT that breaks a rule ends the connection, with a code where there is one", async () => {
  await using it = await start();
  for (const [rule, [version, login, code]] of Object.entries(BAD_LOGINS)) {
    const client = new RawClient(it.port, version);
    client.socket.write(login);
    await client.closed;
    assert.equal(client.connack?.returnCode ?? client.connack?.reasonCode, code, rule);
  }
});

const publishWith = (...properties) => packet(0x30, text("t"), withLength(...properties));
const subscribeTo = (filter, ...properties) =>
  packet(0x82, ID, withLength(...properties), text(filter), bytes(0));

/** Each with the code of its DISCONNECT. */
const BAD_PACKETS = {
  "3.1.0-2, a second CONNECT": [connectPacket(5, 2, bytes(0), text("a")), 0x82],
  "1.5.4-1, not UTF-8": [packet(0x30, bytes(0, 1, 0xff, 0)), 0x81],
  "1.5.4-1, not UTF-8, with its replacement in the payload": [
    packet(0x30, bytes(0, 1, 0xff, 0), Buffer.from("\ufffd")),
    0x81,
  ],
  "a topic of too many levels": [packet(0x30, text("/".repeat(201)), bytes(0)), 0x90],
  "a filter of too many levels": [subscribeTo("/".repeat(201)), 0x8f],
  "too many properties": [packet(0x30, text("t"), bytes(0x81, 0x80, 0x08)), 0x95],
  "a large packet with no message": [bytes(0x40, 0x81, 0x80, 0x08), 0x95],
  "1.5.4-2, a NUL": [packet(0x30, text("t\0"), bytes(0)), 0x81],
  "2.1.3-1, wrong flags": [packet(0x80, ID, bytes(0), text("t"), bytes(0)), 0x81],
  "2.2.1-3, packet id 0": [packet(0x32, text("t"), bytes(0, 0, 0)), 0x82],
  "3.3.1-4, QoS 3": [packet(0x36, text("t"), ID, bytes(0)), 0x81],
  "3.3.2-2, a wildcard": [packet(0x30, text("a/+"), bytes(0)), 0x90],
  "4.7.3-1, no topic": [packet(0x30, text(""), bytes(0)), 0x90],
  "3.3.2-9, a topic alias": [publishWith(bytes(0x23, 0, 1)), 0x94],
  "3.3.2-14, a wildcard to respond to": [publishWith(bytes(8), text("#")), 0x90],
  "3.3.4-6, a subscription's id": [publishWith(bytes(0x0b, 1)), 0x82],
  "a will's delay on a message": [publishWith(bytes(0x18, 0, 0, 0, 1)), 0x82],
  "a format that is unknown": [publishWith(bytes(1, 2)), 0x82],
  "a property twice": [publishWith(bytes(1, 1, 1, 1)), 0x82],
  "a line break in a property": [publishWith(bytes(0x26), text("k"), text("v\n")), 0x81],
  "no length of properties": [packet(0x30, text("t")), 0x81],
  "a property beyond their length": [packet(0x30, text("t"), bytes(1, 1, 1)), 0x81],
  "3.8.3-2, no filter": [packet(0x82, ID, bytes(0)), 0x82],
  "3.10.3-2, none to leave": [packet(0xa2, ID, bytes(0)), 0x82],
  "a subscription's id of 0": [subscribeTo("t", bytes(0x0b, 0)), 0x82],
  "a property that is not a subscription's": [subscribeTo("t", bytes(1, 1)), 0x82],
  ...Object.fromEntries(
    ["a#", "a+", "#/a", ""].map((one) => [`4.7.1, ${one}`, [subscribeTo(one), 0x8f]]),
  ),
  "4.7.1, to leave": [packet(0xa2, ID, bytes(0), text("a#")), 0x8f],
  "3.14.2-2, a session too late": [
    packet(0xe0, bytes(0), withLength(bytes(0x11, 0, 0, 0, 9))),
    0x82,
  ],
  "3.2.2-15, too large": [bytes(0x30, 0xff, 0xff, 0x7f), 0x95],
};

Deno.test("a packet that breaks a rule ends only its connection, with the reason and the will", async () => {
  await using it = await start();
  using watcher = await it.connect();
  await watcher.subscribe("#", 0, { rh: 2 });
  for (const [rule, [bad, code]] of Object.entries(BAD_PACKETS)) {
    const client = await it.connect({ will: { topic: "will", payload: rule } });
    client.socket.write(bad);
    await client.closed;
    await watcher.ping();
    assert.equal(client.disconnect?.reasonCode, code, rule);
    assert.deepEqual(watcher.heard.splice(0).map(({ payload }) => payload), [rule]);
  }
});

Deno.test("a CONNACK states our limits, assigns an id, and shows a session only from 3.1.1 on", async () => {
  await using it = await start({ username: "me", password: "pw" });
  const login = { username: "me", password: "pw" };
  using client = await it.connect({ ...login, clientId: "" });
  const { assignedClientIdentifier, ...limits } = client.connack.properties;
  assert.match(assignedClientIdentifier, /^auto-/);
  assert.deepEqual(limits, {
    maximumPacketSize: 2 ** 20,
    receiveMaximum: 65_535,
    topicAliasMaximum: 0,
    sharedSubscriptionAvailable: false,
  });
  assert.deepEqual(await client.subscribe(["a", "b", "a", "$share/g/a"], 1), [1, 1, 1, 0x9e]);
  assert.deepEqual([await client.unsubscribe("a"), await client.unsubscribe("a")], [[0], [0x11]]);
  assert.equal((await it.connect({ username: "me" })).connack.reasonCode, 0x86);
  for (const [protocolVersion, expected] of [[3, false], [3, false], [4, true]]) {
    using again = await it.connect({ ...login, protocolVersion, clientId: "a", clean: false });
    assert.equal(again.sessionPresent, expected);
    assert.deepEqual(await again.subscribe("$share/g/a", 1), [0x80]);
  }
});

Deno.test("many packets before the CONNACK, and many at QoS 2 in flight, are legal", async () => {
  await using it = await start();
  using client = new RawClient(it.port);
  client.releases = false;
  client.socket.write(client.login({ clientId: "eager" }));
  await client.publish(
    range(2000).map((n) => ({ topic: "d", payload: `${n}`, qos: 2, twice: true })),
  );
  assert.deepEqual(it.taken.map(({ payload }) => Number(payload)), range(2000));
  for (const expected of [2000, 2001]) {
    client.socket.write(Buffer.concat([packet(0x34, text("d"), ID, bytes(1)), packet(0x62, ID)]));
    await client.answer("pubcomp 1");
    assert.equal(it.taken.length, expected);
  }
});

Deno.test("MQTT 3.1 may repeat a packet with DUP, and an expiry of 0 is none", async () => {
  await using it = await start();
  using old = await it.connect({ protocolVersion: 3 });
  const deep = "/".repeat(200);
  const repeated = [[0x8a, "suback", text(deep), bytes(0)], [0x6a, "pubcomp"], [
    0xaa,
    "unsuback",
    text("t"),
  ]];
  for (const [type, answer, ...rest] of repeated) {
    old.socket.write(packet(type, ID, ...rest));
    await old.answer(`${answer} 1`);
  }
  using sender = await it.connect();
  sender.socket.write(packet(0x30, text(deep), withLength(bytes(2, 0, 0, 0, 0)), bytes(0x78)));
  await sender.ping();
  await old.ping();
  assert.deepEqual(old.heard.map(({ payload }) => payload), ["x"]);
});

Deno.test("properties pass unchanged but for the expiry, and a client's own limits are kept", async () => {
  await using it = await start();
  using small = await it.connect({ properties: { maximumPacketSize: 99, receiveMaximum: 1 } });
  using old = await it.connect({ protocolVersion: 4 });
  small.acknowledges = false;
  for (const client of [small, old]) await client.subscribe("t", 2, { id: 300 });
  const properties = {
    contentType: "a",
    correlationData: bytes(0),
    messageExpiryInterval: 60,
    userProperties: { k: "v" },
  };
  using sender = await it.connect();
  await sender.publish(
    ["x".repeat(99), "1", "2"].map((payload) => ({ topic: "t", payload, qos: 2, properties })),
  );
  await Promise.all([small.ping(), old.ping()]);
  assert.equal(small.heard.length, 1);
  assert.partialDeepStrictEqual(small.heard[0].properties, {
    ...properties,
    subscriptionIdentifier: 300,
  });
  assert.deepEqual(old.heard.slice(1).map(({ payload }) => payload), ["1", "2"]);
  // A receipt that refuses the message ends its flight.
  small.socket.write(packet(0x50, bytes(0, 2, 0x80)));
  await until(() => small.heard.length === 2);
  small.socket.write(packet(0x50, bytes(0, 99)));
  assert.equal((await small.answer("pubrel 99")).reasonCode, 0x92);
});

Deno.test("a will follows a takeover, silence, a delay or a wish, and no ordinary leave", async () => {
  await using it = await start();
  using watcher = await it.connect();
  await watcher.subscribe("will", 0);
  const withWill = (payload, login, properties) =>
    it.connect({ will: { topic: "will", payload, properties }, ...login });
  using first = await withWill("taken over", { clientId: "a" });
  await (await withWill("never", { clientId: "a" })).leave({ cleanly: true });
  await first.closed;
  await (await withWill("wished")).leave({ cleanly: true, reasonCode: 4 });
  const kept = { clientId: "b", clean: false, properties: { sessionExpiryInterval: 60 } };
  using resumed = await withWill("resumed", kept);
  await (await withWill("delayed", kept, { willDelayInterval: 1, contentType: "a" })).leave({});
  using silent = await withWill("silent", { keepalive: 1 });
  await silent.closed;
  await watcher.ping();
  assert.deepEqual(watcher.heard.map(({ payload }) => payload), [
    "taken over",
    "wished",
    "delayed",
    "silent",
  ]);
  assert.deepEqual(watcher.heard[2].properties, { contentType: "a" });
  assert.deepEqual([first, resumed, silent].map(({ disconnect }) => disconnect.reasonCode), [
    0x8e,
    0x8e,
    0x8d,
  ]);
  await (await it.connect(kept)).leave({ cleanly: true, properties: { sessionExpiryInterval: 0 } });
  using last = await it.connect(kept);
  assert.equal(last.sessionPresent, false);
});

Deno.test("answers keep their order, a full backlog pauses its sender, and a stop answers no more", async () => {
  await using it = await start();
  using client = await it.connect();
  const answered = [];
  const send = (topic, payload) =>
    client.publish([{ topic, payload, qos: 1 }]).then(() => answered.push(payload), () => {});
  it.holds = true;
  const both = [send("d", "first"), send("$SYS/x", "second")];
  await client.ping();
  assert.deepEqual(answered, []);
  it.taken[0].settle();
  await Promise.all(both);
  assert.deepEqual(answered, ["first", "second"]);

  const room = Promise.withResolvers();
  Object.assign(it.backlog, { full: true, room: () => room.promise });
  const [third] = [send("d", "third"), send("d", "fourth")];
  await third;
  assert.equal(it.taken.length, 2, "answered from the disk, and nothing more was read");
  it.backlog.full = false;
  it.broker.pause();
  room.resolve();
  await it.broker.close();
  await client.closed;
  assert.deepEqual([answered.length, client.disconnect.reasonCode], [3, 0x8b]);
});
