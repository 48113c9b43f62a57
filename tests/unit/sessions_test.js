/** What the embedded broker keeps and passes on, with no sockets. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { nextTurn } from "../../src/lib/time.ts";
import { Framer } from "../../src/mqtt/embedded/framer.ts";
import { willOf } from "../../src/mqtt/embedded/login.ts";
import { Sessions } from "../../src/mqtt/embedded/sessions.ts";
import { TopicTree } from "../../src/mqtt/embedded/topic_tree.ts";
import { writeLength } from "../../src/mqtt/packet.ts";
import { range } from "../support/devices.js";

function broker() {
  const it = { now: 0, limits: [], wills: [] };
  const clock = {
    monotonic: () => it.now,
    pause: (_ms, signal) => new Promise((resolve) => signal.addEventListener("abort", resolve)),
  };
  const sessions = new Sessions({
    clock,
    reached: (limit) => it.limits.push(limit),
    onWill: (will) => (it.wills.push(will.topic), sessions.publish(will)),
    tickBy: (time) => it.tickAt = Math.min(time, it.tickAt ?? time),
  });
  const publish = (topic, payload, { from, ...more } = {}) =>
    sessions.publish(
      { topic, payload: Buffer.from(payload), qos: 1, retain: false, ...more, sender: from?.id },
    );
  const connect = (
    clientId,
    { cleanStart = false, expiryMs = Infinity, receiveMaximum = 65_535, version = 5 } = {},
  ) => {
    const heard = [];
    const send = ({ payload }, { dup, qos, retain, packetId, subscriptionId }) =>
      heard.push({ text: String(payload), dup, qos, retain, packetId, subscriptionId });
    const release = (packetId) => heard.push({ text: "release", dup: false, packetId });
    const close = () => (wire.isClosed = true, sessions.disconnect(session));
    const pumpSoon = () => session.outgoing.pump();
    const pumpLater = () => wire.isResting = true;
    const wire = { isBehind: false, receiveMaximum, send, release, close, pumpSoon, pumpLater };
    const { session, isResumed } = sessions.connect({ clientId, cleanStart, expiryMs, version });
    session.attach(wire);
    return {
      ...{ session, isResumed, heard, wire },
      texts: () => heard.map(({ text }) => text),
      subscribe(filter, options, retainHandling = 0) {
        const isGranted = sessions.subscribe(
          session,
          filter,
          { qos: 1, keepsRetain: false, ...options },
          retainHandling,
        );
        session.outgoing.pump();
        return isGranted;
      },
      acknowledge: () =>
        [...heard].forEach(({ packetId }) => session.outgoing.acknowledge(packetId)),
      leave(will) {
        sessions.disconnect(session, will && willOf({ payload: Buffer.of(), qos: 1, ...will }));
        sessions.makeRoom();
      },
    };
  };
  const sleeper = (id, filter) => {
    const client = connect(id);
    client.subscribe(filter);
    client.leave();
    return client.session;
  };
  return Object.assign(it, { sessions, publish, connect, sleeper });
}

const LARGE = "x".repeat(500_000);

Deno.test("packets come out whole however the stream is cut, and a large one is refused early", () => {
  const sizes = fc.array(fc.constantFrom(0, 1, 127, 128, 20_000), { maxLength: 5 });
  fc.assert(
    fc.property(sizes, fc.constantFrom(1, 2, 3, 100, 70_000), (sizes, step) => {
      const packets = sizes.map((size) =>
        Buffer.from([0x30, ...writeLength(size), ...Buffer.alloc(size, size)])
      );
      const [stream, framer, frames] = [Buffer.concat(packets), new Framer(), []];
      for (let at = 0; at < stream.length; at += step) {
        framer.add(stream.subarray(at, at + step));
        for (let frame = framer.next(); frame; frame = framer.next()) frames.push(frame);
      }
      assert.deepEqual(frames, packets);
      framer.add(Buffer.of(0x30, ...writeLength(2 ** 20)));
      assert.throws(() => framer.next(), /more than 1048576 bytes/);
    }),
    { seed: 32, numRuns: 50 },
  );
});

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
    const [ofFilters, ofTopics] = [new TopicTree(), new TopicTree()];
    filters.forEach(([all], i) => ofFilters.set(all.join("/"), i));
    filters.forEach(([all, goes]) => goes && ofFilters.delete(all.join("/")));
    for (const one of ["a", "a/a/a", "/", topic.join("/")]) ofTopics.set(one, one);
    const found = ofFilters.filtersFor(topic.join("/"));
    filters.forEach(([all, goes], i) => {
      const isHidden = topic[0] === "$s" && /[+#]/.test(all[0]);
      const expected = matches(all, topic) && !isHidden;
      const topics = ofTopics.topicsFor(all.join("/"));
      assert.equal(topics.filter((one) => one === topic.join("/")).length, Number(expected));
      assert.equal(found.filter((one) => one === i).length, Number(expected && !goes));
    });
    filters.forEach(([all]) => ofFilters.delete(all.join("/")));
    assert.equal(ofFilters.bytes, 0);
  });
  fc.assert(property, { seed: 28, numRuns: 1000 });
});

Deno.test("before MQTT 5 a message goes once, at the lower QoS, as each subscription's options say", () => {
  const { publish, connect } = broker();
  const [plain, bridge] = [connect("plain", { version: 4 }), connect("bridge")];
  plain.subscribe("t", { qos: 1, id: 7 });
  plain.subscribe("#", { qos: 0, id: 8 });
  bridge.subscribe("t", { qos: 2, noLocal: true, keepsRetain: true });
  publish("t", "a", { qos: 2, retain: true, from: plain.session });
  publish("t", "b", { qos: 0, from: bridge.session });
  publish("t", "c", { qos: 1 });
  for (const [filter, handling] of [["t", 1], ["t/#", 2], ["+", 1], ["t", 0]]) {
    plain.subscribe(filter, { qos: 0 }, handling);
  }
  const terms = ({ heard }) => heard.map(({ text, qos, retain }) => `${text} ${qos} ${retain}`);
  assert.deepEqual(terms(plain), ["a 1 false", "b 0 false", "c 1 false", "a 0 true", "a 0 true"]);
  assert.deepEqual(terms(bridge), ["a 2 true", "c 1 false"]);
});

Deno.test("on MQTT 5 each filter brings a copy of its own", () => {
  const { publish, connect } = broker();
  const flows = connect("node-red");
  flows.subscribe("home/#", { qos: 0, id: 1 });
  flows.subscribe("home/door", { qos: 2, id: 2 });
  publish("home/door", "open");
  assert.deepEqual(flows.heard.map(({ subscriptionId, qos }) => [subscriptionId, qos]), [
    [2, 1],
    [1, 0],
  ]);
});

Deno.test("a link that dies unnoticed costs the newest messages, with a warning", () => {
  const { limits, publish, connect } = broker();
  const dead = connect("a");
  dead.subscribe("t");
  for (const n of range(6000)) publish("t", `${n}`);
  assert.match(limits[0], /subscriber a has stopped reading.*newer messages for it are dropped/);
  dead.leave();
  const got = connect("a").texts().map(Number);
  assert.ok(got.length > 4000, `${got.length}`);
  assert.deepEqual(got, range(got.length));
});

Deno.test("no retained value comes after a newer one, and none is missed, over many batches", () => {
  const { limits, publish, connect } = broker();
  for (const n of range(9000)) publish(`r/${n}`, `old ${n}`, { retain: true });
  let client = connect("a", { receiveMaximum: 20 });
  client.subscribe("r/+");
  publish("r/30", "live 30");
  publish("r/31", "new 31", { retain: true });
  client.leave();
  client = connect("a");
  const texts = [];
  while (client.heard.length > 0) {
    for (const { text, packetId } of client.heard.splice(0)) {
      texts.push(text);
      client.session.outgoing.acknowledge(packetId);
    }
  }
  const old = range(9000).filter((n) => n !== 31).map((n) => `old ${n}`);
  assert.deepEqual([texts, limits], [[...old, "live 30", "new 31"], []]);
});

Deno.test("a session whose lookups take long rests, and goes on where it was", () => {
  const it = broker();
  for (const n of range(3)) it.publish(`r/${n}`, `${n}`, { retain: true });
  const client = it.connect("a");
  const { send } = client.wire;
  client.wire.send = (...all) => (it.now += 20, send(...all));
  client.subscribe("#");
  it.publish("r/1", "4");
  for (const count of range(4)) {
    assert.deepEqual([client.texts().map(Number), client.wire.isResting], [range(count), true]);
    client.session.outgoing.wake();
  }
});

Deno.test("a session resumes where it was, within the new connection's receive maximum", () => {
  const { publish, connect } = broker();
  const first = connect("a");
  first.subscribe("t", { qos: 2 });
  for (const text of ["done", "received", "sent"]) publish("t", text, { qos: 2 });
  first.session.outgoing.acknowledge(first.heard[0].packetId);
  assert.deepEqual(
    [first.heard[1].packetId, 99].map((id) => first.session.outgoing.markReceived(id)),
    [
      true,
      false,
    ],
  );
  first.wire.isBehind = true;
  publish("t", "not worth keeping", { qos: 0 });
  first.leave();
  publish("t", "nor this", { qos: 0 });
  publish("t", "new");
  const second = connect("a", { receiveMaximum: 1 });
  for (const count of [1, 2, 3]) {
    assert.equal(second.heard.length, count);
    second.acknowledge();
  }
  assert.deepEqual(second.texts(), ["release", "sent", "new"]);
  assert.deepEqual(second.heard.map(({ dup }) => dup), [false, true, false]);
});

Deno.test("a session ends with a clean start, or when it expires, and a will waits for its delay", () => {
  const it = broker();
  const after = (ms) => {
    it.now += ms;
    if (it.now >= it.tickAt) {
      it.tickAt = undefined;
      it.sessions.tick();
    }
    return it.wills.splice(0);
  };
  it.sleeper("a", "t");
  it.publish("t", "for the old session");
  const clean = it.connect("a", { cleanStart: true, expiryMs: 0 });
  assert.deepEqual([clean.isResumed, clean.heard], [false, []]);
  clean.leave({ topic: "at once", willDelayMs: 5000 });
  assert.deepEqual(it.wills.splice(0), ["at once"]);

  const visit = (options) => it.connect("a", { expiryMs: 9000, ...options });
  const first = visit();
  assert.equal(first.isResumed, false);
  first.leave({ topic: "never", willDelayMs: 5000 });
  assert.deepEqual(after(4000), []);
  visit().leave({ topic: "late", willDelayMs: 5000 });
  assert.deepEqual([after(4000), after(1000), after(1000)], [[], ["late"], []]);
  const second = visit();
  assert.equal(second.isResumed, true);
  second.leave({ topic: "ended", willDelayMs: 5000 });
  visit({ cleanStart: true }).leave();
  assert.deepEqual(it.wills.splice(0), ["ended"]);
  it.now += 9000;
  assert.equal(visit().isResumed, false);
});

Deno.test("a message that has expired is not sent, and gives up its room", () => {
  const it = broker();
  it.sleeper("a", "t");
  for (const n of range(42)) {
    it.publish(n <= 5 ? "t" : `r/${n}`, LARGE, { retain: true, expiresAt: 1000 });
  }
  it.now = 2000;
  it.limits.length = 0;
  it.publish("t", LARGE.replace("x", "y"), { retain: true, expiresAt: 3000 });
  assert.deepEqual(it.limits, []);
  const client = it.connect("a");
  client.subscribe("#");
  it.now = 4000;
  client.subscribe("t");
  assert.deepEqual(client.texts().map((text) => text[0]), ["y", "y"]);
});

Deno.test("all memory is given back", () => {
  const { sessions, publish, connect, sleeper } = broker();
  const { budget } = sleeper("a", "t");
  sleeper("b", "#");
  publish("t", "one", { qos: 2, retain: true });
  const client = connect("a");
  for (const filter of ["t", "t", "u"]) client.subscribe(filter);
  assert.deepEqual(["u", "u"].map((filter) => sessions.unsubscribe(client.session, filter)), [
    true,
    false,
  ]);
  for (const id of [1, 2]) client.session.awaitRelease(id);
  assert.deepEqual([1, 1].map((id) => client.session.takeRelease(id)), [true, false]);
  client.leave({ topic: "w", willDelayMs: 5000 });
  assert.ok(budget.bytes > 3000, `${budget.bytes}`);
  for (const id of ["a", "b"]) connect(id, { cleanStart: true, expiryMs: 0 }).leave({ topic: "w" });
  assert.deepEqual([budget.bytes, budget.large.size], [0, 0]);
});

Deno.test("a full queue drops the newest, but a client that keeps reading gets all", () => {
  const { limits, publish, connect, sleeper } = broker();
  sleeper("a", "t");
  for (const n of range(9)) assert.equal(publish("t", `${n}${LARGE}`), undefined);
  assert.match(limits.pop(), /queue is full/);
  const client = connect("a");
  for (const _ of range(9)) {
    client.acknowledge();
    assert.equal(publish("t", `0${LARGE}`), undefined);
  }
  assert.equal(client.texts().map((text) => text[0]).join(""), "12345000000000");
  assert.ok(client.session.outgoing.queuedBytes < 3e6, `${client.session.outgoing.queuedBytes}`);
});

Deno.test("a publisher waits for a subscriber that is behind until half its queue has gone", async () => {
  const { limits, publish, connect } = broker();
  const client = connect("slow", { expiryMs: 0, receiveMaximum: 1 });
  client.subscribe("t");
  const waits = range(7).map(() => publish("t", LARGE));
  assert.deepEqual(waits.map(Boolean), [false, false, false, false, false, true, true]);
  assert.equal(publish("t", LARGE, { from: client.session }), undefined);
  assert.match(limits[0], /subscriber slow has stopped reading/);
  const isOver = () => Promise.race([waits[5].then(() => true), nextTurn().then(() => false)]);
  for (const expected of [false, false, true]) {
    client.acknowledge();
    assert.equal(await isOver(), expected);
  }
});

Deno.test("a session has only so many subscriptions, and when memory is short the largest pays", () => {
  const { limits, publish, connect, sleeper } = broker();
  for (const n of range(200)) sleeper(`s${n}`, `s${n}`);
  publish("s1", "a command");
  for (const n of range(9)) {
    const greedy = connect(`greedy${n}`);
    const granted = range(14_000 - n * 100).filter((i) => greedy.subscribe(`${n}/${i}`)).length;
    assert.ok(granted > 8000 && granted < 13_500, `${granted}`);
    assert.equal(greedy.subscribe(`${n}/1`), true);
    greedy.leave();
  }
  assert.match(limits[0], /greedy1 has too many subscriptions/);
  assert.match(limits.at(-1), /absent ones are ended/);
  assert.deepEqual(connect("s1").texts(), ["a command"]);
  assert.deepEqual(["greedy1", "greedy9"].map((id) => connect(id).isResumed), [false, true]);
});

Deno.test("of small sessions, the longest absent is ended first", () => {
  const { connect, sleeper } = broker();
  for (const n of range(600)) sleeper(`s${n}`, `${n}`.padEnd(15_500));
  assert.deepEqual(["s1", "s200", "s600"].map((id) => connect(id).isResumed), [false, true, true]);
});

Deno.test("connected clients pay once they hold half of the budget, or when no other can", () => {
  const { sessions, limits, connect, sleeper } = broker();
  sleeper("sleeper", "t");
  const clients = range(40).map((n) => connect(`c${n}`));
  clients.forEach(({ session }, i) => session.charge(1_000_000 + i));
  sessions.makeRoom();
  assert.deepEqual(clients.flatMap(({ wire }, i) => wire.isClosed ? i : []), [
    33,
    34,
    35,
    36,
    37,
    38,
    39,
  ]);
  assert.match(limits[0], /client c40, which holds the most, is thrown out/);
  for (const { session } of clients.slice(0, 33)) session.charge(-950_000);
  assert.equal(connect("sleeper").isResumed, true);
  for (const n of range(1000)) connect(`small${n}`).session.charge(40_000);
  sessions.makeRoom();
  assert.deepEqual([clients[0].wire.isClosed, sessions.budget.isExceeded], [true, false]);
});

Deno.test("wills that make room for each other do not nest", () => {
  const { wills, sessions, connect, sleeper } = broker();
  for (const n of range(3)) sleeper(`listener${n}`, "w");
  const will = { topic: "w", payload: Buffer.alloc(2000), willDelayMs: 60_000 };
  for (const n of range(10_000)) connect(`c${n}`).leave(will);
  for (const n of range(550)) connect(`large${n}`).session.charge(60_000);
  sessions.makeRoom();
  assert.ok(wills.length > 9000, `${wills.length}`);
});

Deno.test("when retained memory is full, a stale value goes, and the worker's own is kept", () => {
  const { sessions, limits, publish, connect } = broker();
  for (const _ of range(40)) publish("same", LARGE, { retain: true });
  assert.deepEqual(limits, []);
  publish("stale", "old", { retain: true });
  for (const n of range(50)) publish(`r/${n}`, LARGE, { retain: true });
  publish("stale", LARGE, { retain: true });
  sessions.publishOwn({ topic: "fleet", payload: Buffer.from(`f${LARGE}`), qos: 0, retain: true });
  const client = connect("a");
  client.subscribe("+");
  assert.deepEqual(client.texts().map((text) => text[0]), ["x", "f"]);
});
