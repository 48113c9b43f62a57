/**
 * The time that all workers share: the database server's, or for a file this machine's. Off-times
 * and the record of listening go by it, so that one worker's wrong clock does them no harm.
 */
import {
  type Clock,
  CLOCKS_APART_MS,
  EARLIEST,
  type Monotonic,
  msSince,
  toMs,
  type WallTime,
} from "../lib/clock.ts";
import type { Upkeep } from "../registry/parts/upkeep.ts";

export class RegistryClock {
  /** The end of the listening that was on record at our start. The time is surely later. */
  recordedUpTo: WallTime = 0;
  /** Hears by how much it has jumped. */
  onJump: ((ms: number) => void) | undefined;
  readonly #startedAt: Monotonic;
  /** From the monotonic clock to this one. */
  #offsetMs: number | undefined;

  constructor(
    readonly store: Pick<Upkeep, "ping">,
    readonly clock: Clock,
    readonly isServer: boolean,
  ) {
    this.#startedAt = clock.monotonic();
  }

  /** Since the worker's start. */
  get ageMs(): number {
    return msSince(this.#startedAt, this.clock);
  }

  /** By how much it is ahead of this machine's. */
  get leadMs(): number {
    return this.isServer ? this.now() - this.clock.wall() : 0;
  }

  /** Asks a server. Until the next time, the monotonic clock carries its answer on. */
  async read(): Promise<void> {
    if (this.isServer) this.#set(await this.store.ping());
  }

  now(): WallTime {
    return this.at(this.clock.monotonic());
  }

  at(time: Monotonic): WallTime {
    if (!this.isServer) this.#set(this.clock.wall());
    if (this.#offsetMs === undefined) {
      return Math.round(this.clock.wall() - msSince(time, this.clock));
    }
    return Math.round(toMs(time) + this.#offsetMs);
  }

  /** Only a clock that is behind can be known to be wrong. */
  isWrong(time: WallTime): boolean {
    return time < Math.max(EARLIEST, this.recordedUpTo - CLOCKS_APART_MS);
  }

  #set(now: WallTime): void {
    const before = this.#offsetMs;
    this.#offsetMs = now - toMs(this.clock.monotonic());
    const jumpMs = Math.round(this.#offsetMs - (before ?? this.#offsetMs));
    if (Math.abs(jumpMs) >= CLOCKS_APART_MS) this.onJump?.(jumpMs);
  }
}
