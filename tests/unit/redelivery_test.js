/** The real receiver and intake against a simulated broker, whose timing the test can choose. */
import assert from "node:assert/strict";
import { EventEmitter } from "node:events";
import fc from "fast-check";
import { Intake } from "../../src/intake/intake.ts";
import { systemClock } from "../../src/lib/clock.ts";
import { Condition } from "../../src/lib/condition.ts";
import { Receiver } from "../../src/mqtt/client/receiver.ts";
import { bytes, contents, everything, namesIn, sorted, version } from "../support/devices.js";
import { storeAt } from "../support/stores.js";

/**
 * With `timers` it is NATS: it resends any message at any time, behind newer ones, and numbers from
 * 1 again when none is pending. Without, it resends all in order at the start of a connection.
 */
class World {
  newest = new Map();
  pending = [];
  stored = new Set();
  lastId = 0;
  count = 0;
  interrupted = 0;
  /** A stored message's acknowledgement was lost. */
  lostAnswer = false;

  constructor(store, timers, protocolVersion) {
    this.store = store;
    this.protocolVersion = protocolVersion;
    this.timers = timers;
    this.boot();
  }

  /** The database is slow: nothing is stored until the test says so. */
  boot() {
    this.queued = [];
    const observer = { settled() {}, committed() {}, retried() {} };
    this.intake = new Intake({
      clock: systemClock,
      listeningClock: { atMost: () => 1, present: () => ({}) },
      store: this.store,
      database: new Condition(""),
      observer,
      idPolicy: "warn",
      burstWaitMs: 0,
    });
    this.intake.start();
    const push = (message) => this.queued.push(message);
    this.receiver = new Receiver("t", { backlog: this.intake.backlog, push });
    this.connect();
  }

  connect() {
    this.client?.emit("close");
    this.lostAnswer ||= this.answers?.length > 0;
    this.wire = [];
    this.answers = [];
    const write = (data) => this.answers.push(...data.filter((_, i) => i % 4 === 3));
    const options = { protocolVersion: this.protocolVersion };
    this.client = Object.assign(new EventEmitter(), {
      connected: true,
      options,
      stream: { write },
    });
    this.receiver.attach(this.client);
    this.client.emit("connect", { sessionPresent: true });
    this.owed = new Set(this.pending);
    if (!this.timers) this.wire = this.pending.map((message) => ({ message, dup: true }));
  }

  announce(n) {
    const announcement = version(1 + n % 2, ++this.count);
    this.newest.set(n % 2, announcement);
    if (this.timers && this.pending.length === 0) this.lastId = 0;
    const message = { messageId: ++this.lastId, payload: bytes(announcement) };
    this.pending.push(message);
    this.wire.push({ message, dup: false });
  }

  resend(n) {
    const message = this.pending[n % this.pending.length];
    if (this.timers && message) this.wire.push({ message, dup: true });
  }

  receive(n) {
    for (const { message, dup } of this.wire.splice(0, n + 1)) {
      this.client.handleMessage({ topic: "t", qos: 1, dup, ...message }, () => {});
      this.owed.delete(message);
    }
  }

  async commit(n) {
    for (const message of this.queued.splice(0, n + 1)) {
      this.intake.push(message);
      this.stored.add(message.payload);
    }
    await this.intake.idle();
  }

  answer() {
    const answered = this.answers.splice(0);
    this.pending = this.pending.filter(({ messageId }) => !answered.includes(messageId));
    this.receive(Infinity);
  }

  /** On NATS, the order is known only if one interruption's resends come before the next. */
  async interrupt(how) {
    if (this.timers && this.owed.size + this.interrupted > 0) await this.drain();
    this.interrupted = 1;
    how();
  }

  reconnect() {
    return this.interrupt(() => this.connect());
  }

  kill() {
    return this.interrupt(() => {
      this.lostAnswer ||= this.pending.some(({ payload }) => this.stored.has(payload));
      this.boot();
    });
  }

  async drain() {
    while (this.pending.length + this.queued.length + this.wire.length + this.answers.length > 0) {
      for (let n = this.pending.length; n-- > 0;) {
        if (this.owed.has(this.pending[n])) this.resend(n);
      }
      this.receive(Infinity);
      await this.commit(Infinity);
      this.answer();
    }
  }
}

const STEPS = ["announce", "announce", "announce", "receive", "receive", "resend", "resend"]
  .concat("commit", "commit", "answer", "reconnect", "kill");
const steps = fc.array(fc.tuple(fc.constantFrom(...STEPS), fc.nat(3)), {
  minLength: 10,
  maxLength: 40,
  size: "max",
});

for (const [timers, protocol] of [[true, 4], [false, 4], [false, 5]]) {
  Deno.test(`protocol ${protocol}, resends ${timers ? "on timers" : "in order"}: every device ends at its newest, and never goes back`, async () => {
    const property = fc.asyncProperty(steps, async (steps) => {
      const world = new World(await storeAt("memory:"), timers, protocol);
      try {
        for (const [step, n] of steps) await world[step](n);
        await world.drain();
      } finally {
        world.client.emit("close");
      }
      assert.deepEqual(await contents(world.store), sorted([...world.newest.values()]));
      // A stored message that comes again, apart from its successor, looks like a change back.
      if (world.lostAnswer) return;
      for (const { history } of await everything(world.store)) {
        const versions = namesIn(history).map((name) => Number(name.slice(1)));
        assert.deepEqual(versions, versions.toSorted((a, b) => a - b));
      }
    });
    await fc.assert(property, { seed: 20261219, numRuns: 300 });
  });
}
