/** A worker's real parts on their agenda, with a clock that jumps from one timer to the next. */
import assert from "node:assert/strict";
import { parseConfig } from "../../src/config/config.ts";
import { nextTurn } from "../../src/lib/time.ts";
import { openStore } from "../../src/stores/open.ts";
import { assemble, startWork } from "../../src/wiring.ts";
import { device, editOne, idOf, range, withPayload } from "../support/devices.js";

const [SECOND, MINUTE] = [1000, 60_000];

async function gateway(env) {
  const it = { now: 0, wakeUps: 0, fleet: [], posts: [], events: [], timers: new Set() };
  const clock = {
    wall: () => Date.UTC(2027, 0, 1) + Math.floor(it.now),
    monotonic: () => it.now,
    pause: (ms, signal) =>
      new Promise((resolve) => {
        const timer = { at: it.now + ms, end: () => (it.timers.delete(timer), resolve()) };
        it.timers.add(timer);
        signal?.addEventListener("abort", timer.end, { once: true });
      }),
  };
  const config = parseConfig({ DATABASE_URL: "memory:", NOTIFY_URL: "http://a/", ...env }, "a");
  const store = await openStore(config.database);
  store.ping = () => Promise.resolve(clock.wall());
  const stop = new AbortController();
  const post = () => (it.posts.push(it.now), Promise.resolve({ outcome: "taken" }));
  const outside = { store, clock, post, outageNote: { keep() {} }, stop: stop.signal };
  const parts = assemble(config, outside);
  const link = {
    get caughtUpAt() {
      return it.now;
    },
    ping() {},
    publish: (_kind, _id, text) => it.events.push({ at: it.now, type: JSON.parse(text).type }),
    publishFleet: (within) => it.fleet.push({ at: it.now, ...JSON.parse(within(Infinity)).counts }),
  };
  parts.health.broker.ok("link");
  const running = await startWork(parts, link, parts.prepare());
  return Object.assign(it, parts, {
    store,
    hear: (n) => parts.intake.push({ ...withPayload(device(n)), settle() {} }),
    async run(ms) {
      for (const end = it.now + ms;; it.wakeUps++) {
        for (const _ of range(3)) await nextTurn();
        const [next] = [...it.timers].sort((a, b) => a.at - b.at);
        it.now = Math.max(Math.min(next.at, end), it.now);
        if (next.at > end) return;
        next.end();
      }
    },
    async [Symbol.asyncDispose]() {
      stop.abort();
      await Promise.all(running);
      await store.close();
    },
  });
}

Deno.test("an idle worker wakes seldom, on one timer, and counts all of its rest as listening", async () => {
  await using it = await gateway();
  await it.run(3 * MINUTE);
  const [wakeUps, looks] = [it.wakeUps, it.fleet.length];
  await it.run(10 * MINUTE);
  assert.ok(it.wakeUps - wakeUps < 100, `${it.wakeUps - wakeUps} wake-ups`);
  assert.ok(it.fleet.length - looks < 65, `${it.fleet.length - looks} looks at the fleet`);
  assert.deepEqual([it.timers.size, Math.round(it.listeningClock.now() / SECOND)], [1, 13 * 60]);
});

Deno.test("a resting worker finds a loss in time, and tells of it and of the return at once", async () => {
  await using it = await gateway();
  await it.run(3 * MINUTE + 1234);
  for (const _ of ["first", "second"]) {
    it.hear(1);
    await it.run(5 * MINUTE);
  }
  const heardAt = it.now;
  it.hear(1);
  await it.run(20 * MINUTE);
  const lostAt = it.events.find(({ type }) => type === "lost").at;
  const late = lostAt - heardAt - 15 * MINUTE;
  assert.ok(late >= 0 && late < 47 * SECOND, `${late}`);
  const backAt = it.now;
  it.hear(1);
  await it.run(MINUTE);
  const back = it.fleet.find(({ at, ok }) => at >= backAt && ok === 1);
  const delays = [
    it.fleet.find(({ lost }) => lost === 1).at - lostAt,
    it.posts[0] - lostAt,
    back.at - backAt,
    it.posts[1] - backAt,
  ];
  assert.ok(delays.every((ms) => ms >= 0 && ms < 2500), delays.join());
});

Deno.test("whenever in a rest a command comes, it takes effect within ten seconds", async () => {
  await using it = await gateway();
  it.hear(1);
  await it.run(3 * MINUTE);
  for (const n of range(12)) {
    await it.run(1700 * n);
    const status = n % 2 ? "disabled" : "ok";
    await editOne(it.store, idOf(1), {
      disabled: n % 2 === 1,
      lost_after: 14 * MINUTE - n * SECOND,
    });
    await it.run(10 * SECOND);
    assert.equal(it.fleet.at(-1)[status], 1);
    if (status === "ok") assert.equal(it.timeouts.range.shortest, 14 * MINUTE - n * SECOND);
  }
});

Deno.test("a stall during a rest is no listening", async () => {
  await using it = await gateway();
  await it.run(5 * MINUTE);
  it.now += 2 * MINUTE;
  await it.run(MINUTE);
  const listenedMs = it.listeningClock.now();
  assert.ok(listenedMs <= 6 * MINUTE + 1 && listenedMs > 6 * MINUTE - 10 * SECOND, `${listenedMs}`);
});

Deno.test("LAST_SEEN_EVERY is kept though it is shorter than a rest", async () => {
  await using it = await gateway({ LAST_SEEN_EVERY: "3s" });
  it.hear(1);
  await it.run(3 * MINUTE);
  for (const n of range(5)) {
    await it.run(700 * n);
    it.hear(1);
    await it.run(0);
    assert.equal(it.deferred.size, 1);
    await it.run(3100);
    assert.equal(it.deferred.size, 0);
  }
});

Deno.test("a short timeout quickens the ticks, but not the looks at the whole fleet", async () => {
  await using it = await gateway({ LOST_AFTER: "4s" });
  await it.run(MINUTE);
  assert.ok(it.wakeUps > 250 && it.fleet.length <= 7, `${it.wakeUps} ${it.fleet.length}`);
});
