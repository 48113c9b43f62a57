/** What the embedded broker keeps and passes on, with no sockets. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { matcher, Subscriptions } from "../../src/mqtt/embedded/filters.ts";
import { Sessions } from "../../src/mqtt/embedded/sessions.ts";
import { range } from "../support/devices.js";

function broker() {
  const limits = [];
  const sessions = new Sessions((limit) => limits.push(limit));
  const publish = (topic, payload, { qos = 1, retain = false, from } = {}) =>
    sessions.publish({ topic, payload: Buffer.from(payload), qos, retain }, from);
  const connect = (id, { isPersistent = true, isBridge = false } = {}) => {
    const heard = [];
    const write = (header, payload) => {
      const [first, packetId] = [header[0], header.readUInt16BE(header.length - 2)];
      const flags = { dup: !!(first & 8), qos: first >> 1 & 3, retain: !!(first & 1) };
      heard.push({ text: payload?.toString() ?? "release", ...flags, packetId });
    };
    const wire = { isBridge, isOpen: true, write };
    const session = sessions.connect(id, isPersistent, wire);
    return {
      session,
      heard,
      texts: () => heard.map(({ text }) => text),
      subscribe: (filter, qos = 1) => sessions.subscribe(session, filter, qos),
      acknowledge: () => heard.forEach(({ packetId }) => sessions.acknowledge(session, packetId)),
      leave: () => sessions.disconnect(session, wire),
    };
  };
  const sleeper = (id, filter) => {
    const client = connect(id);
    client.subscribe(filter);
    client.leave();
  };
  return { sessions, limits, publish, connect, sleeper };
}

Deno.test("filters match as the specification says, while they come and go", () => {
  const matches = ([level, ...filter], topic) => {
    if (level === "#") return true;
    if (level === undefined || topic.length === 0) return level === undefined && !topic.length;
    return (level === "+" || level === topic[0]) && matches(filter, topic.slice(1));
  };
  const levels = (...all) => fc.array(fc.constantFrom(...all), { minLength: 1, maxLength: 3 });
  const filter = fc.tuple(levels("a", "$s", "", "+", "+", "#"), fc.boolean())
    .filter(([all]) => !all.slice(0, -1).includes("#"));
  const filters = fc.uniqueArray(filter, { selector: ([all]) => all.join("/") });
  const property = fc.property(filters, levels("a", "$s", ""), (filters, topic) => {
    const subscriptions = new Subscriptions();
    filters.forEach(([all], i) => subscriptions.add(all.join("/"), i, 0));
    filters.forEach(([all, goes], i) => goes && subscriptions.remove(all.join("/"), i));
    const found = subscriptions.matching(topic.join("/"));
    filters.forEach(([all, goes], i) => {
      const isHidden = topic[0] === "$s" && /[+#]/.test(all[0]);
      const expected = matches(all, topic) && !isHidden;
      assert.equal(matcher(all.join("/"))(topic.join("/")), expected);
      assert.equal(found.has(i), expected && !goes);
    });
  });
  fc.assert(property, { seed: 28, numRuns: 1000 });
});

Deno.test("a message goes at the lower QoS, and only a bridge sees its retain flag or misses its echo", async () => {
  const { sessions, publish, connect } = broker();
  const [plain, bridge] = [connect("plain"), connect("bridge", { isBridge: true })];
  plain.subscribe("t", 1);
  bridge.subscribe("t", 2);
  publish("t", "a", { qos: 2, retain: true, from: plain.session });
  publish("t", "b", { qos: 0, from: bridge.session });
  publish("t", "c", { qos: 1 });
  await sessions.sendRetained(plain.session, "t", 0);
  const terms = ({ heard }) => heard.map(({ text, qos, retain }) => `${text} ${qos} ${retain}`);
  assert.deepEqual(terms(plain), ["a 1 false", "b 0 false", "c 1 false", "a 0 true"]);
  assert.deepEqual(terms(bridge), ["a 2 true", "c 1 false"]);
});

Deno.test("a session resumes where it was, whatever its old connection does afterwards", () => {
  const { sessions, publish, connect } = broker();
  const first = connect("a");
  first.subscribe("t", 2);
  for (const text of ["done", "received", "sent"]) publish("t", text, { qos: 2 });
  sessions.acknowledge(first.session, first.heard[0].packetId);
  first.session.markReceived(first.heard[1].packetId);
  const second = connect("a");
  first.leave();
  publish("t", "new");
  assert.deepEqual(second.texts(), ["release", "sent", "new"]);
  assert.deepEqual(second.heard.map(({ dup }) => dup), [false, true, false]);
});

Deno.test("a clean session ends the one before it, and leaves nothing itself", () => {
  const { sessions, publish, connect, sleeper } = broker();
  sleeper("a", "t");
  assert.equal(sessions.hasPersistent("a"), true);
  const clean = connect("a", { isPersistent: false });
  publish("t", "for the old session");
  clean.subscribe("t");
  clean.leave();
  publish("t", "for the clean session");
  assert.equal(sessions.hasPersistent("a"), false);
  assert.deepEqual([...clean.heard, ...connect("a").heard], []);
});

Deno.test("memory that is given back can be used again, without end", () => {
  const { limits, publish, connect, sleeper } = broker();
  const large = "x".repeat(500_000);
  sleeper("patient", "kept");
  publish("kept", "still here");
  for (const _ of range(80)) {
    sleeper("reader", `t/${"y".repeat(200_000)}`);
    sleeper("reader", "t");
    sleeper("quitter", "t");
    publish("t", large, { retain: true });
    const reader = connect("reader");
    assert.equal(reader.heard.length, 1);
    reader.acknowledge();
    connect("quitter", { isPersistent: false }).leave();
  }
  assert.deepEqual(limits, []);
  assert.deepEqual(connect("patient").texts(), ["still here"]);
});

Deno.test("a full queue drops the newest, and full memory ends the longest absent session", () => {
  const { sessions, limits, publish, connect, sleeper } = broker();
  const large = "x".repeat(500_000);
  sleeper("first", "first");
  for (const n of range(9)) publish("first", `${n}${large}`);
  assert.match(limits.pop(), /queue is full/);
  const first = connect("first");
  assert.deepEqual(first.texts().map((text) => text[0]), [..."12345"]);
  for (const n of range(60)) {
    sleeper(`s${n}`, `s${n}`);
    publish(`s${n}`, large);
  }
  assert.match(limits.pop(), /longest absent/);
  const kept = ["first", "s1", "s20", "s60"].filter((id) => sessions.hasPersistent(id));
  assert.deepEqual(kept, ["first", "s20", "s60"]);
});
