/** What the manual promises of expected losses, judged by the true time. */
import assert from "node:assert/strict";
import { GRAIN_MS } from "./verdicts.js";

const [MINUTE, DAY] = [60_000, 86_400_000];

/** Short, so that a life meets several. In minutes of the day, in UTC. */
const MINUTES = [[4, 10], [18, 25], [33, 34], [42, 100]];
export const OFF = "00:04-00:10, 00:18-00:25, 00:33-00:34, 00:42-01:40 UTC";

function offTimes(now) {
  const midnight = now - now % DAY;
  return MINUTES.map((both) => both.map((minutes) => midnight + minutes * MINUTE));
}

export function isSwitchedOff(now) {
  return offTimes(now).some(([from, to]) => from <= now && now < to);
}

export class OffTimes {
  /** For the end of each off-time that has come, how much had been listened by then. */
  #listenedAt = new Map();

  constructor(world, verdicts, seen) {
    Object.assign(this, { world, verdicts, seen });
  }

  /** `notes` are the registry's, for a device that is lost. */
  check(id, notes, timeoutMs) {
    const { now, folder, hadWrongClock } = this.world;
    const one = this.verdicts.device(id);
    one.mustBeExcused = false;
    if (!notes?.off) return assert.ok(!notes?.excuse || one.wasRestored, `${id} has no off-time`);
    if ((folder && hadWrongClock) || !timeoutMs) return;
    const long = offTimes(now).filter(([from, to]) => to - from > timeoutMs && from <= now);
    const touched = (marginMs) =>
      long.findLast(([from, to]) =>
        from < one.markedAt + marginMs && to > one.markedAt - timeoutMs - marginMs
      );
    const isAsMarked = !(one.editedAt >= one.markedAt) && !one.wasRestored &&
      timeoutMs === one.markedWithMs;

    const [, end] = touched(-GRAIN_MS) ?? [];
    one.mustBeExcused = isAsMarked && this.#listenedSince(end) < timeoutMs - 2 * GRAIN_MS;
    if (!notes.excuse) return assert.ok(!one.mustBeExcused, `the loss of ${id} is not expected`);
    this.seen.add("expected a loss");
    if (!isAsMarked) return;
    assert.ok(touched(GRAIN_MS), `the loss of ${id} is expected, outside its off-times`);
    const unbrokenMs = Math.min(this.#listenedSince(long.at(-1)[1]), this.verdicts.undisturbedMs);
    assert.ok(
      unbrokenMs <= timeoutMs + this.verdicts.lateMs(timeoutMs) ||
        this.verdicts.mayWaitForLease(timeoutMs),
      `the loss of ${id} is still expected after ${unbrokenMs} ms`,
    );
  }

  passTime() {
    for (const [, to] of offTimes(this.world.now)) {
      if (to <= this.world.now && !this.#listenedAt.has(to)) {
        this.#listenedAt.set(to, this.verdicts.listenedMs);
      }
    }
  }

  #listenedSince(end) {
    if (end === undefined) return Infinity;
    return this.verdicts.listenedMs - (this.#listenedAt.get(end) ?? this.verdicts.listenedMs);
  }
}
