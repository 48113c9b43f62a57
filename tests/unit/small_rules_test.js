/** Rules that decide much, and that the suites on servers reach only in passing. */
import assert from "node:assert/strict";
import { parseStatus } from "../../src/fleet/selection.ts";
import { needsExactTime } from "../../src/intake/batch.ts";
import { systemClock } from "../../src/lib/clock.ts";
import { Timeouts } from "../../src/liveness/timeouts.ts";
import { isUnsteady } from "../../src/liveness/unsteady.ts";
import { Complaints } from "../../src/mqtt/embedded/complaints.ts";
import { Lobby } from "../../src/mqtt/embedded/lobby.ts";
import { LIMITS } from "../../src/protocol/announcement.ts";
import { parseJson } from "../../src/protocol/json.ts";
import { bisect } from "../../src/registry/bisect.ts";
import { Outage } from "../../src/registry/errors.ts";
import { amended } from "../../src/registry/notes.ts";
import { storeAt } from "../support/stores.js";

Deno.test("a status is given by name, or as a doubt", () => {
  const given = ["LOST", "disabled", "overdue", "unwatched"];
  assert.deepEqual(given.map(parseStatus), [3, 4, "overdue", "unwatched"]);
  assert.throws(() => parseStatus("gone"), /one of .*lost.*unwatched/);
});

Deno.test("a device is unsteady from its third loss within a day", () => {
  const now = 100 * 3_600_000;
  const at = (type, ...hours) =>
    hours.map((ago) => ({ type, time: now - ago * 3_600_000, changes: [{}] }));
  assert.equal(isUnsteady(at("lost", 1, 2, 23), now), true);
  assert.equal(isUnsteady(at("lost", 1, 2, 24), now), false);
  assert.equal(isUnsteady([...at("lost", 1, 3), ...at("recovered", 0, 2)], now), false);
});

Deno.test("last-seen cannot wait while another worker may have to measure the next gap", () => {
  const onTrial = { trial: {} };
  assert.equal(needsExactTime(onTrial, { inShareGroup: true }), true);
  assert.equal(needsExactTime({ rhythm: 1 }, { inShareGroup: true }), false);
  assert.equal(needsExactTime(onTrial, {}), false);
});

Deno.test("bisecting blames no item for an outage", async () => {
  const fail = () => Promise.reject(new Outage("gone"));
  await assert.rejects(bisect(await storeAt("memory:"), [1, 2], fail, assert.fail), Outage);
});

Deno.test("brackets count as nesting only outside a text, whatever is escaped in it", () => {
  const brackets = "[".repeat(LIMITS.nesting + 1);
  for (const start of ['"', "\\", '\\"', '\\\\"']) {
    const value = [start + brackets, start, brackets];
    assert.deepEqual(parseJson(JSON.stringify(value), 0).json, { value });
    assert.match(
      parseJson(`[${JSON.stringify(start)},${brackets}`, 0).json.reason,
      /nested at most/,
    );
  }
});

Deno.test("notes can hold a zero", () => {
  assert.deepEqual(amended(undefined, { lostAfter: 0, rhythm: undefined }), { lostAfter: 0 });
});

Deno.test("a board that wakes from sleep is no twin of itself, but two that take turns are", () => {
  let now = 0;
  const causes = [];
  const complaints = new Complaints((_, cause) => causes.push(cause));
  using restore = new DisposableStack();
  const { monotonic } = systemClock;
  restore.defer(() => systemClock.monotonic = monotonic);
  systemClock.monotonic = () => now;
  for (const ms of [30_000, 30_000, 30_000, 2000]) {
    assert.deepEqual(causes, []);
    now += ms;
    complaints.takenOver("esp", "192.0.2.1", "192.0.2.1");
  }
  assert.match(causes.join(), /same client id, "esp"/);
});

Deno.test("when clients that have not logged in hold too much, the oldest give way, and no more", () => {
  const lobby = new Lobby();
  const closed = [];
  for (const name of ["first", "second", "third", "fourth"]) {
    const stranger = { ended: () => (closed.push(name), lobby.hold(stranger, 0)) };
    lobby.hold(stranger, 900_000);
  }
  assert.deepEqual(closed, ["first", "second"]);
  assert.equal(lobby.bytes, 1_800_000);
});

Deno.test("the timeouts are read once a second, and less often where that is slow", async () => {
  const askedAt = async (questionMs) => {
    const times = [];
    let now = 0;
    const store = { timeoutRange: () => (times.push(now), now += questionMs, undefined) };
    const timeouts = new Timeouts(store, 60_000, { monotonic: () => now });
    for (; now < 4000; now += 10) await timeouts.refresh();
    return times;
  };
  assert.deepEqual(await askedAt(0), [0, 1000, 2000, 3000]);
  assert.deepEqual(await askedAt(10), [0, 3000]);
});

Deno.test("amending notes keeps a list and a null as they are", () => {
  const notes = { days: [1, { from: 2 }], none: [], gone: null };
  assert.equal(amended(notes, {}), notes);
  assert.deepEqual(amended(notes, { unrest: 1 }), { ...notes, unrest: 1 });
});
