/** Valid, mutated and very large traffic at the embedded broker, in this process. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import mqttPacket from "mqtt-packet";
import { EmbeddedBroker } from "../../src/mqtt/embedded/broker.ts";
import { range } from "../support/devices.js";
import { RawClient } from "../support/raw_client.js";
import { until } from "../support/wait.js";

const MIB = 2 ** 20;
const some = (...values) => fc.constantFrom(...values);
const topic = some("a", "a/b", "a/b/c", "/", "$SYS/x", "a/".repeat(199), "x".repeat(60_000));
const filter = fc.oneof(topic, some("#", "+", "a/#", "+/+", "+/".repeat(199) + "#"));
const payload = some(0, 1, 100, 20_000, 900_000).map((size) => Buffer.alloc(size, "p"));
const qos = fc.nat(2);
const messageId = fc.integer({ min: 1, max: 3 });
const properties = some(
  {},
  { messageExpiryInterval: 1, responseTopic: "r" },
  { userProperties: { k: Array(3000).fill("") } },
);
const valid = fc.oneof(
  {
    weight: 4,
    arbitrary: fc.record({
      ...{ cmd: some("publish"), topic, payload, qos, messageId, properties },
      retain: fc.boolean(),
    }),
  },
  {
    weight: 2,
    arbitrary: fc.record({
      ...{ cmd: some("subscribe"), messageId },
      subscriptions: fc.array(fc.record({ topic: filter, qos }), { minLength: 1, maxLength: 4 }),
    }),
  },
  fc.record({ cmd: some("unsubscribe"), messageId, unsubscriptions: fc.tuple(filter) }),
  fc.record({ cmd: some("puback", "pubrec", "pubrel", "pubcomp", "pingreq"), messageId }),
);
/** A byte near the start is changed, or the packet is cut short. */
const damage = fc.option(fc.record({ at: fc.nat(24), byte: fc.option(fc.nat(255)) }), { freq: 2 });
const visit = fc.record({
  version: some(3, 4, 5, 5),
  id: fc.nat(60),
  clean: fc.boolean(),
  will: fc.option(fc.record({ topic, qos, payload: some("", "w".repeat(60_000)) })),
  loginDamage: fc.oneof({ weight: 8, arbitrary: some(null) }, damage),
  packets: fc.array(fc.tuple(valid, fc.oneof({ weight: 3, arbitrary: some(null) }, damage)), {
    maxLength: 8,
  }),
  then: some("leaves", "stays", "stays and reads nothing"),
});

function damaged(bytes, damage) {
  if (!damage) return bytes;
  if (damage.byte === null) return bytes.subarray(0, -1 - damage.at);
  return bytes.fill(damage.byte, damage.at % bytes.length, damage.at % bytes.length + 1);
}

function bytesOf({ version, id, clean, will, loginDamage, packets }) {
  const generate = (packet) => mqttPacket.generate(packet, { protocolVersion: version });
  const login = generate({
    ...{ cmd: "connect", protocolVersion: version, protocolId: version === 3 ? "MQIsdp" : "MQTT" },
    ...{ clientId: `c${id}`, clean, properties: { sessionExpiryInterval: clean ? 0 : 600 } },
    ...will && { will: { ...will, properties: { willDelayInterval: id % 2 * 600 } } },
  });
  return Buffer.concat([
    damaged(login, loginDamage),
    ...packets.map(([packet, damage]) => damaged(generate({ ...packet }), damage)),
  ]);
}

Deno.test("whatever clients send, the broker lives, serves a bystander and keeps its budget", async () => {
  const causes = new Set();
  const broker = await EmbeddedBroker.start({
    ...{ topic: "d", clientId: "w", listen: { host: "127.0.0.1", port: 0 } },
    ...{
      broker: { ok() {} },
      intake: { keepOnDisk() {} },
      misdirected() {},
      turnedAway: (_, cause) => causes.add(cause),
      announced() {},
    },
  });
  await using stack = new AsyncDisposableStack();
  stack.defer(() => broker.close());
  const { address: { port }, sessions: { budget }, lobby } = broker;
  const bystander = stack.use(await RawClient.connect(port, { clientId: "bystander" }));
  // No wildcard matches it, so it never has to wait for a subscriber that reads nothing.
  await bystander.subscribe("$news", 1);
  const visits = fc.sample(visit, { seed: 39, numRuns: Number(Deno.env.get("RUNS") ?? 700) });
  const sockets = [];
  let peak = 0;
  for (const [i, one] of visits.entries()) {
    const { socket } = stack.use(new RawClient(port));
    sockets.push(socket.removeAllListeners("data"));
    if (one.then === "stays and reads nothing") socket.pause();
    socket[one.then === "leaves" ? "end" : "write"](bytesOf(one));
    await bystander.publish([{ topic: "$news", payload: `${i}`, qos: 1 }]);
    await bystander.ping();
    assert.deepEqual(bystander.heard.splice(0).map(({ payload }) => payload), [`${i}`]);
    assert.ok(budget.bytes <= 32 * MIB && lobby.bytes <= 2 * MIB, `${budget.bytes} at ${i}`);
    peak = Math.max(peak, budget.bytes);
  }
  assert.ok(peak > 31 * MIB, `the traffic reached only ${peak} bytes`);
  // Any other cause is an error of ours.
  assert.deepEqual([...causes].filter((cause) => !/^it |same client id/.test(cause)), []);

  for (const socket of [...sockets, bystander.socket]) socket.destroy();
  const ids = range(61).map((n) => `c${n - 1}`);
  await until(() => lobby.bytes === 0 && !ids.some((id) => broker.sessions.wireOf(id)));
  budget.bytes += 2 ** 40;
  broker.sessions.makeRoom();
  assert.equal(budget.bytes, 2 ** 40, "with every session ended, all is given back");
});
