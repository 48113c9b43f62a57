/** Knows when we have been listening: able to hear and store any heartbeat. */
import { getLogger } from "@logtape/logtape";
import { type Chore, LONGEST_REST_MS, TICK_MS } from "../lib/agenda.ts";
import {
  type Clock,
  latest,
  type Monotonic,
  msBetween,
  msSince,
  type WallTime,
} from "../lib/clock.ts";
import type { Condition } from "../lib/condition.ts";
import type { Timeouts } from "./timeouts.ts";

const log = getLogger("discovery");

/** The wall clock has jumped when it and the monotonic clock disagree by this much in one tick. */
const JUMP_MS = 500;
/** A tick that is this late means that the process stood still and heard nothing. */
const STALL_MS = 1300;
const RESTS_PER_CHECK = 2;
/** A young connection is looked at more often, so that its listening counts even if it soon ends. */
export const LOOKS_PER_AGE = 10;
/** A slow SD card stalls us now and then. A stall up to this share of a timeout is no break. */
const FORGIVEN_SHARE = 0.1;

/** The time since the latest outage. */
export interface SinceOutage {
  since: Monotonic;
  /** Without the time in which the process stood still. */
  listenedMs: number;
}

/** `from` is the time that the clock would have shown without the jump. */
type JumpListener = (ms: number, from: WallTime) => void;

/** Each answer begins with a look at the clocks, so that none overlooks a stall or a jump. */
export class Listening implements Chore {
  readonly what = "watch the clock";
  #onJump: JumpListener | undefined;
  #lastLook: { wall: WallTime; monotonic: Monotonic };
  /** For how long the worker meant to rest after the last tick. */
  #meantRestMs = TICK_MS;
  #jumpedAt: Monotonic | undefined;
  /** Each is later and shorter than the one before it. */
  #stalls: { endedAt: Monotonic; ms: number }[] = [];
  /** For how long the process has stood still since the outage that ended at `since`. */
  #stalled: { since?: Monotonic; ms: number } = { ms: 0 };

  /** We are listening while all of `needs` are up. */
  constructor(
    readonly needs: Pick<Condition, "upSince">[],
    readonly timeouts: Pick<Timeouts, "checkEveryMs">,
    readonly clock: Clock,
  ) {
    this.#lastLook = { wall: clock.wall(), monotonic: clock.monotonic() };
  }

  /** A chore of its own, so that a slow search is no stall, and a stall during one is seen. */
  tick(): void {
    this.#lookAtClocks();
    this.#meantRestMs = this.restMs;
  }

  /** The worker's pace. A stall within a rest cannot be seen, so that is short beside any timeout. */
  get restMs(): number {
    const { upSince, timeouts, clock } = this;
    const ageMs = upSince === undefined ? 0 : msSince(upSince, clock);
    const ms = Math.min(timeouts.checkEveryMs / RESTS_PER_CHECK, ageMs / LOOKS_PER_AGE);
    return Math.min(Math.max(ms, TICK_MS), LONGEST_REST_MS);
  }

  /** The listener hears of each jump from now on. */
  watchJumps(listener: JumpListener | undefined): void {
    this.#lookAtClocks();
    this.#onJump = listener;
  }

  #lookAtClocks(): void {
    const before = this.#lastLook;
    const now = { wall: this.clock.wall(), monotonic: this.clock.monotonic() };
    this.#lastLook = now;
    const ms = msBetween(before.monotonic, now.monotonic);
    if (ms > this.#meantRestMs + STALL_MS) {
      const since = this.upSince;
      const sinceOutageMs = since === undefined ? 0 : Math.min(ms, msBetween(since, now.monotonic));
      this.#stalled = { since, ms: this.#stalledMsIn(since) + sinceOutageMs };
      const longer = this.#stalls.filter((stall) => stall.ms > ms);
      this.#stalls = [...longer, { endedAt: now.monotonic, ms }];
    }
    const jumpMs = Math.round(now.wall - before.wall - ms);
    if (Math.abs(jumpMs) > JUMP_MS) {
      this.#jumpedAt = now.monotonic;
      this.#onJump?.(jumpMs, now.wall - jumpMs);
      log.info("the clock jumped by {seconds} s, which counts as a break in listening", {
        seconds: Math.round(jumpMs / 1000),
      });
    }
  }

  /** Undefined during an outage. */
  get sinceOutage(): SinceOutage | undefined {
    this.#lookAtClocks();
    const since = this.upSince;
    if (since === undefined) return undefined;
    return { since, listenedMs: msSince(since, this.clock) - this.#stalledMsIn(since) };
  }

  #stalledMsIn(since: Monotonic | undefined): number {
    return this.#stalled.since === since ? this.#stalled.ms : 0;
  }

  /** The end of the latest outage; undefined during one. */
  get upSince(): Monotonic | undefined {
    let since: Monotonic | undefined;
    for (const { upSince } of this.needs) {
      if (upSince === undefined) return undefined;
      since = latest(upSince, since);
    }
    return since;
  }

  /** As {@link upSince}, or the latest jump: to us, a machine that has slept looks like one. */
  get since(): Monotonic | undefined {
    this.#lookAtClocks();
    const { upSince } = this;
    return upSince === undefined ? undefined : latest(upSince, this.#jumpedAt);
  }

  /** As {@link since}, but a stall that is long for this timeout is a break too. */
  unbrokenSince(timeoutMs: number): Monotonic | undefined {
    const { since } = this;
    const stall = this.#stalls.findLast(({ ms }) => ms > timeoutMs * FORGIVEN_SHARE);
    return since === undefined ? undefined : latest(since, stall?.endedAt);
  }
}
