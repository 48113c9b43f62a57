/** What the manual promises of verdicts, judged by what really happened and not by the registry. */
import assert from "node:assert/strict";

const [OK, LOST] = [1, 3];
const [SECOND, MINUTE] = [1000, 60_000];
/** The world moves in rounds of five seconds, so its own count may be a round out at either end. */
export const GRAIN_MS = 10 * SECOND;
const COMMAND_TAKES_EFFECT_MS = 10 * SECOND;
const SAVED_EVERY_MS = 30 * MINUTE;

export class Verdicts {
  /** For how long a heartbeat would have been stored, in all. */
  listenedMs = 0;
  /** The same, since anything last happened that a worker may take for a break. */
  undisturbedMs = 0;
  /** Whether there has been a lease besides the running worker's own. */
  hadCompany = false;
  /** The times in which nobody listened, as `{ after, ms }`, where `after` is a `listenedMs`. */
  #gaps = [];
  #devices = new Map();
  #countedUntil;
  /** Of the latest worker that crashed, as a `listenedMs`. */
  #leaseEnd = -Infinity;

  constructor(world, seen) {
    Object.assign(this, { world, seen });
    this.#countedUntil = world.now;
  }

  device(id) {
    if (!this.#devices.has(id)) {
      const counts = { heardAt: 0, countsFrom: 0, forfeitedMs: 0, hearings: 0, losses: 0 };
      this.#devices.set(id, { ...counts, timeoutMs: Number(this.world.lostAfter) || 0 });
    }
    return this.#devices.get(id);
  }

  /** A verdict may fall in the middle of a round, which is counted only at its end. */
  get roundSoFarMs() {
    return this.world.isListening ? this.world.now - this.#countedUntil : 0;
  }

  passTime(ms) {
    this.#countedUntil = this.world.now;
    if (this.world.isListening) {
      this.listenedMs += ms;
      this.undisturbedMs += ms;
      for (const life of this.world.lives) life.listenedMs = (life.listenedMs ?? 0) + ms;
      // No verdict is owed while heartbeats may be waiting in the broker's queue.
      if (this.world.broker.isCongested) this.disturbed();
      return;
    }
    if (this.#gaps.at(-1)?.after !== this.listenedMs) {
      this.#gaps.push({ after: this.listenedMs, ms: 0 });
    }
    this.#gaps.at(-1).ms += ms;
    this.disturbed();
  }

  disturbed() {
    this.undisturbedMs = 0;
    // A round's listening may be lost on either side of a break.
    if (this.disturbedAt === this.listenedMs) return;
    this.disturbedAt = this.listenedMs;
    // So is what came after the last test of the broker, of which there are twenty in a timeout.
    const untestedMs = Math.min(this.world.promises?.shortestMs ?? 0, 15 * MINUTE) / 20;
    const forfeitedMs = GRAIN_MS / 2 + Math.max(untestedMs, GRAIN_MS / 2);
    for (const one of this.#devices.values()) one.forfeitedMs += forfeitedMs;
    if (this.#leaseEnd > this.listenedMs - forfeitedMs) this.#leaseEnd += forfeitedMs;
  }

  booted() {
    this.disturbed();
    this.hadCompany ||= this.world.lives.length > 1;
  }

  ended(life, cleanly) {
    this.disturbed();
    if (cleanly) return;
    this.hadCompany ||= !this.world.folder;
    // Its lease, and what it had not proved or written, went by the timeouts that it knew.
    const leaseMs = Math.min(life.parts.timeouts.range?.shortest ?? Infinity, 15 * MINUTE) / 4 +
      3 * SECOND;
    if (!this.world.folder) {
      this.#leaseEnd = this.listenedMs + leaseMs;
    }
    const forfeitedMs = Math.min(life.listenedMs ?? 0, SAVED_EVERY_MS);
    for (const one of this.#devices.values()) one.forfeitedMs += forfeitedMs;
  }

  /** The broker has a message of this device for a worker. */
  queued(id) {
    this.device(id).queuedAt ??= this.listenedMs;
  }

  /** A message has been stored. MQTT carries no time, so it counts as sent when the worker got it. */
  heard(id, sentAt) {
    const one = this.device(id);
    one.queuedAt = undefined;
    if (one.isMarked) one.returnedAt = sentAt;
    if (sentAt < one.heardTime) return;
    if (one.isMarked) one.goneMs = sentAt - one.heardTime;
    one.waitedMs = this.world.now - sentAt;
    one.wasMarked ||= one.isMarked;
    Object.assign(one, { heardAt: this.listenedMs, heardTime: sentAt, isMarked: false });
    Object.assign(one, { countsFrom: this.listenedMs, forfeitedMs: 0, hearings: one.hearings + 1 });
  }

  edited(id) {
    this.device(id).editedAt = this.world.now;
  }

  /** After a restore or a copy. */
  countAnew() {
    for (const one of this.#devices.values()) {
      Object.assign(one, { countsFrom: this.listenedMs, forfeitedMs: 0, wasRestored: true });
    }
  }

  markedLost(id, { together, expected }) {
    const one = this.device(id);
    one.isMarked = true;
    Object.assign(one, {
      markedAt: this.world.now,
      markedWithMs: one.timeoutMs,
      wasRestored: false,
    });
    one.losses++;
    one.wasTogether = together || expected;
    if (!together && !expected) one.lossesAlone = (one.lossesAlone ?? 0) + 1;
    const isQueued = this.world.broker.isCongested && one.queuedAt !== undefined;
    one.verdict = {
      from: one.heardAt,
      to: isQueued ? one.queuedAt : this.listenedMs + this.roundSoFarMs,
    };
    this.seen.add("marked lost");
  }

  check(id, status, timeoutMs) {
    const one = this.device(id);
    // A return may have taught it a longer timeout since the verdict.
    const mayHaveGrown = one.wasMarked && this.world.lostAfter === "auto" &&
      one.editedAt > this.world.now - 2 * GRAIN_MS;
    const ruledMs = Math.min(timeoutMs / (mayHaveGrown ? 4 : 1), one.timeoutMs || Infinity);
    if (one.verdict) this.#checkNotEarly(id, one.verdict, ruledMs);
    one.timeoutMs = timeoutMs;
    // After a copy, the count begins only once some device has a timeout.
    if (one.wasRestored && this.world.promises.shortestMs === Infinity) {
      one.countsFrom = this.listenedMs;
    }
    one.verdict = undefined;
    if (one.wasMarked && timeoutMs > 0 && one.waitedMs >= timeoutMs && status !== undefined) {
      assert.notEqual(status, OK, `${id} is brought back by a message of ${one.waitedMs} ms ago`);
      one.isMarked = true;
    }
    one.wasMarked = false;
    if (status === LOST) assert.ok(one.isMarked, `${id} is lost, though it was heard since`);
    if (status === OK && timeoutMs > 0) this.#checkNotLate(id, one, timeoutMs);
  }

  /** "One timeout of unbroken listening, or two timeouts of listening in all." */
  #checkNotEarly(id, { from, to }, timeoutMs) {
    assert.ok(timeoutMs > 0, `${id} is lost, though it has no timeout`);
    const lastBreak = this.#gaps.findLast(({ ms }) => ms > timeoutMs / 10)?.after ?? 0;
    // The broker is tested twenty times in a timeout, and a lapse between two tests leaves no trace.
    const unseenMs = this.#gaps.filter(({ after, ms }) =>
      after >= from && ms < timeoutMs / 20 + GRAIN_MS / 2
    )
      .reduce((sum, { ms }) => sum + ms, 0);
    const unbrokenMs = to - Math.max(from, lastBreak);
    assert.ok(
      unbrokenMs + unseenMs >= timeoutMs || to - from + unseenMs >= 2 * timeoutMs,
      `${id} is lost after ${to - from} ms of listening, ${unbrokenMs} of them unbroken`,
    );
  }

  /** "At most a tenth of the timeout late. With several workers, a third and three seconds." */
  lateMs(timeoutMs) {
    return (this.hadCompany ? timeoutMs / 3 + 3 * SECOND : timeoutMs / 10) + GRAIN_MS;
  }

  mayWaitForLease(timeoutMs) {
    return this.listenedMs - this.#leaseEnd <= 1.1 * timeoutMs + GRAIN_MS;
  }

  #checkNotLate(id, { countsFrom, forfeitedMs, editedAt, heardTime }, timeoutMs) {
    // A worker gives no verdict in the round in which it begins to listen.
    if (this.undisturbedMs <= GRAIN_MS) return;
    const lateMs = this.lateMs(timeoutMs);
    if (this.world.now - editedAt <= COMMAND_TAKES_EFFECT_MS + timeoutMs / 10) return;
    const silentMs = this.listenedMs - countsFrom;
    // Its last heartbeat was dated by the leases of before the edit, which last for up to a minute.
    const isDatedAhead = this.hadCompany && heardTime <= editedAt + COMMAND_TAKES_EFFECT_MS;
    if (isDatedAhead && this.world.now - editedAt <= timeoutMs + lateMs + MINUTE) return;
    if (this.mayWaitForLease(timeoutMs)) return;
    assert.ok(
      silentMs <= 2 * timeoutMs + lateMs + forfeitedMs,
      `${id} is ok after ${silentMs} ms of listening`,
    );
    const unbrokenMs = Math.min(silentMs, this.undisturbedMs);
    assert.ok(
      unbrokenMs <= timeoutMs + lateMs,
      `${id} is ok after ${unbrokenMs} ms unbroken`,
    );
  }
}
