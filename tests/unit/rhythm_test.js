import assert from "node:assert/strict";
import { learn } from "../../src/liveness/rhythm.ts";
import { simulate } from "../support/simulation.js";

/** The rhythm after these gaps, in seconds. A negative one spans an outage. */
function after(gaps, rhythm = 0, age = 0) {
  let [notes, now] = [rhythm ? { rhythm: rhythm * 1000 } : undefined, age * 1000];
  for (const gap of gaps) {
    notes = learn(notes, { first_seen: 0, last_seen: now }, now += Math.abs(gap) * 1000, gap > 0);
  }
  return notes?.rhythm && notes.rhythm / 1000;
}
const times = (count, ...gaps) => Array(count).fill(gaps).flat();

Deno.test("three like gaps in a row are a rhythm, be it the first, a slower or a faster one", () => {
  assert.equal(after([300, 300]), undefined);
  assert.equal(after([300, 300, 900, 300]), undefined);
  assert.equal(after([300, 300, -900, 300]), 300);
  assert.equal(after([290, 300, 310]), 300);
  assert.equal(after(times(3, 3600), 300), 3600);
  assert.equal(after(times(3, 300), 3600), 300);
  assert.equal(after(times(3, 30), 10, 1e6), 30);
  assert.equal(after([600, 600, 300, 600], 300), 300);
});

Deno.test("bursts teach nothing, and do not hide the rhythm between them", () => {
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

Deno.test("a rhythm that was chance is dropped, but not by one long absence", () => {
  assert.equal(after([90_000, 500_000], 7000), undefined);
  assert.equal(after([90_000, 7000, 500_000], 7000), 7000);
});

Deno.test("a steady heartbeat changes no note", () => {
  const notes = { rhythm: 300_000 };
  for (const gap of [240_000, 300_000, 360_000]) {
    assert.equal(learn(notes, { first_seen: 0, last_seen: 0 }, gap, true), notes);
  }
});

Deno.test("in thirty days the dead are found in four intervals, and under 2% wrongly", () => {
  const kinds = simulate("auto", undefined, 0.4);
  const sum = (field) => kinds.reduce((sum, kind) => sum + kind[field], 0);
  assert.ok(sum("dead") > 50 && sum("alarmed") < 0.02 * sum("devices"), JSON.stringify(kinds));
  assert.deepEqual(kinds.filter(({ worst }) => worst > 4), []);
});
