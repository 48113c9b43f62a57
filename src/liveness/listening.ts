/** Knows since when this worker has been listening: able to hear and store any heartbeat. */
import { getLogger } from "@logtape/logtape";
import { type Clock, latest, type Monotonic, msBetween } from "../lib/clock.ts";
import { read, type Reading, toWall, type WallTime } from "../lib/clock.ts";
import type { Condition } from "../lib/condition.ts";

const log = getLogger("discovery");

export const TICK_MS = 200;
/** The wall clock has jumped when it and the monotonic clock disagree by this much in one tick. */
const JUMP_MS = 500;
/** A pause this long between ticks means that the process stood still and heard nothing. */
const STALL_MS = 1500;
/** A slow SD card stalls us now and then. A stall up to this share of a timeout is no break. */
const FORGIVEN_SHARE = 0.1;

export class Listening {
  #lastPulse: Reading;
  #jumpedAt: Monotonic | undefined;
  /** Each is later and shorter than the one before it. */
  #stalls: { endedAt: Monotonic; ms: number }[] = [];

  /** We are listening while all of `needs` are up. */
  constructor(readonly needs: Pick<Condition, "upSince">[], readonly clock: Clock) {
    this.#lastPulse = read(clock);
  }

  /** Notices stalls and jumps of the clock. To be called every tick, and before any verdict. */
  pulse(): void {
    const before = this.#lastPulse;
    const now = read(this.clock);
    this.#lastPulse = now;
    const ms = msBetween(before.monotonic, now.monotonic);
    if (ms > STALL_MS) {
      const longer = this.#stalls.filter((stall) => stall.ms > ms);
      this.#stalls = [...longer, { endedAt: now.monotonic, ms }];
    }
    const jumpMs = now.wall - before.wall - ms;
    if (Math.abs(jumpMs) > JUMP_MS) {
      this.#jumpedAt = now.monotonic;
      log.info("the clock jumped by {seconds} s; every device gets its full timeout", {
        seconds: Math.round(jumpMs / 1000),
      });
    }
  }

  /** Messages that came during the stall may still lie unread in the sockets. */
  get justStalled(): boolean {
    const stall = this.#stalls.at(-1);
    return stall !== undefined && msBetween(stall.endedAt, this.#lastPulse.monotonic) < TICK_MS;
  }

  /** The end of the latest outage or jump of the clock; undefined during an outage. */
  get since(): Monotonic | undefined {
    let since = this.#jumpedAt;
    for (const { upSince } of this.needs) {
      if (upSince === undefined) return undefined;
      since = latest(upSince, since);
    }
    return since;
  }

  /** As {@link since}, but a stall that is long for this timeout is a break too. */
  unbrokenSince(timeoutMs: number): WallTime | undefined {
    const { since } = this;
    const stall = this.#stalls.findLast(({ ms }) => ms > timeoutMs * FORGIVEN_SHARE);
    return since === undefined ? undefined : this.toWall(latest(since, stall?.endedAt));
  }

  /** Whether we would have heard any heartbeat between the two times. */
  throughout(from: WallTime, to: WallTime): boolean {
    const since = this.unbrokenSince(to - from);
    return since !== undefined && since <= from;
  }

  toWall(time: Monotonic): WallTime {
    return toWall(time, this.#lastPulse);
  }
}
