import assert from "node:assert/strict";
import fc from "fast-check";
import { timeoutOf } from "../../src/liveness/deadline.ts";
import { learn } from "../../src/liveness/rhythm.ts";

/** A device after these gaps, in seconds. A negative one is an outage of ours. */
function live(gaps, rhythm = 0, age = 0) {
  const device = { notes: rhythm ? { rhythm: rhythm * 1000 } : undefined, losses: 0, writes: 0 };
  let now = age * 1000;
  let listened = 1;
  for (const gap of gaps) {
    const before = { first_seen: 0, last_seen: now, heard_at: listened };
    now += Math.abs(gap) * 1000;
    listened += Math.max(gap, 0) * 1000;
    const wasLost = gap * 1000 >= timeoutOf({ notes: device.notes, beats: 1 }, "auto");
    const notes = learn(device.notes, { ...before, now, listened, wasLostAlone: wasLost });
    device.losses += wasLost;
    device.writes += notes !== device.notes;
    device.notes = notes;
  }
  return { ...device, interval: device.notes?.rhythm && device.notes.rhythm / 1000 };
}
const after = (...args) => live(...args).interval;
const times = (count, ...gaps) => Array(count).fill(gaps).flat();

Deno.test("three like gaps in a row make the first interval, or a slower one", () => {
  assert.equal(after([300, 300]), undefined);
  assert.equal(after([300, 300, 900, 300]), undefined);
  assert.equal(after([300, 300, -900, 300]), 300);
  assert.equal(after([290, 300, 310]), 300);
  assert.equal(after(times(3, 3600), 300), 3600);
  assert.equal(after(times(3, 86_400), 300), 86_400);
  assert.equal(after(times(3, 30), 10, 1e6), 30);
  assert.equal(after([600, 600, 300, 600], 300), 300);
});

Deno.test("a faster pace is followed after a day", () => {
  assert.equal(after(times(280, 300), 3600), 3600);
  assert.equal(after(times(300, 300), 3600), 300);
});

Deno.test("a faster pace fails its probation in a slow night that an outage of ours cuts short", () => {
  const trial = { gap: 1800_000, count: 3, at: 0, reading: 1 };
  const afterOutage = (listenedMs) =>
    learn({ rhythm: 7200_000, trial }, {
      ...{ first_seen: 0, last_seen: 90_000_000, now: 126_000_000, wasLostAlone: false },
      heard_at: 90_000_001,
      listened: 90_000_001 + listenedMs,
    }).rhythm;
  assert.deepEqual([afterOutage(3 * trial.gap), afterOutage(1.5 * trial.gap)], [
    7200_000,
    1800_000,
  ]);
});

Deno.test("bursts teach nothing, and do not hide the interval between them", () => {
  assert.equal(after(times(8, 2)), undefined);
  assert.equal(after([2, 2, 2, -1e6, 2, 2]), undefined);
  assert.equal(after(times(100, 0.1)), undefined);
  assert.equal(after(times(3, 2, 2, 2, 20, 86_400)), 86_400);
});

Deno.test("a quick pace counts once it has lasted as long as the device was known, up to a day", () => {
  assert.equal(after(times(11, 2)), 2);
  assert.equal(after(times(50, ...times(99, 20), 40), 0, 1e6), 20);
  assert.equal(after(times(4000, 20), 300, 1e6), 300);
  assert.equal(after(times(4400, 20), 300, 1e6), 20);
});

Deno.test("a known device that beats every 30 s is learnt across nightly restarts, with four writes", () => {
  const { interval, writes } = live(times(2, ...times(2870, 30), -300), 0, 1e7);
  assert.deepEqual([interval, writes], [30, 4]);
});

Deno.test("a device that is slower at night is lost on its first night only", () => {
  for (
    const [day, night] of [[times(192, 300), times(24, 1200)], [times(16, 3600), [14_400, 14_400]]]
  ) {
    assert.equal(live(times(10, ...day, ...night)).losses, 1);
  }
});

Deno.test("a learnt timeout is never dropped, and grows to at most 3.4 of the silence", () => {
  assert.deepEqual([after([90_000], 7000), after([90_000, 500_000], 7000)], [28_000, 112_000]);
  const gap = fc.oneof(
    fc.integer({ min: -9000, max: 9000 }),
    fc.constantFrom(1000, 1050, 1100, 100),
  );
  fc.assert(
    fc.property(fc.array(gap, { minLength: 1, maxLength: 12 }), (gaps) => {
      const before = live(gaps.slice(0, -1), 60);
      const now = live(gaps, 60);
      assert.ok(now.interval > 0);
      if (now.losses > before.losses) assert.ok(now.interval <= gaps.at(-1));
    }),
    { seed: 21, numRuns: 2000 },
  );
});

Deno.test("a steady heartbeat changes no note", () => {
  assert.equal(live([240, 300, 360], 300).writes, 0);
});

Deno.test("a gap across a wrong clock, or with a listening time unknown, teaches nothing", () => {
  const notes = { trial: { gap: 100_000, count: 2, at: 0, reading: 1 } };
  const honest = { first_seen: 0, last_seen: 0, heard_at: 1, now: 100_000, listened: 100_001 };
  assert.equal(learn(notes, honest).rhythm, 100_000);
  for (const wrong of [{ listened: 900_000 }, { now: 9e9 }, { heard_at: 0 }, { listened: 0 }]) {
    assert.deepEqual(learn(notes, { ...honest, ...wrong }), notes, JSON.stringify(wrong));
  }
});

Deno.test("a probation that another release or registry began starts anew", () => {
  for (const reading of [undefined, 9e9]) {
    const trial = { gap: 1000, count: 3, at: 1, reading };
    const heartbeat = {
      first_seen: 0,
      last_seen: 0,
      heard_at: 1e6,
      now: 1000,
      listened: 1e6 + 1000,
    };
    assert.deepEqual(learn({ trial }, heartbeat), { trial: { ...trial, reading: 1e6 + 1000 } });
  }
});
