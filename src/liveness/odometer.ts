/**
 * Counts listening, by the monotonic clock. Each last-seen is written with the reading of that
 * moment, so a device's silence is one subtraction, and no wall clock has a part in it.
 */
import { getLogger } from "@logtape/logtape";
import { type Clock, type Monotonic, msBetween, msSince } from "../lib/clock.ts";
import type { LivenessStore } from "../registry/parts/liveness.ts";
import type { Moment } from "../registry/queries.ts";
import { type Reading, UNCOUNTED } from "../registry/records.ts";
import { type Lease, noWrites } from "../registry/writes.ts";
import { greatestReading, leadMs, readingAfterCrash } from "./leases.ts";
import type { Listening } from "./listening.ts";

const log = getLogger("discovery");

/** A lease outlasts its renewal by this much, so that a slow write or a late look does no harm. */
export const SLACK_MS = 3000;

/** A time without an outage. Within it, the odometer runs with the clock, but for stalls. */
interface Stretch {
  upSince: Monotonic;
  /** The greatest reading that a device may have from before it. */
  resumedFrom: Reading;
  /** At this time, the reading and the sum of our stalls were these. */
  time: Monotonic;
  reading: Reading;
  stalledMs: number;
}

export class Odometer {
  readonly leaseId = crypto.randomUUID();
  /** Every message sent up to here has been handled. An outage takes us back to it. */
  confirmed: Reading = UNCOUNTED;
  /** The other leases, as they were at the last look. */
  others: Lease[] = [];
  /** What our own lease says. */
  recorded: Reading = UNCOUNTED;
  #stretch: Stretch | undefined;
  #lastLook: { time: Monotonic; reading: Reading } | undefined;
  /** The greatest reading that we have seen or given out. */
  #reached: Reading = UNCOUNTED;
  /** The latest reading that was given to a device without hearing it. */
  #lastCounted: Reading = UNCOUNTED;

  /** `shared` says that other workers may use the same database. */
  constructor(
    readonly store: LivenessStore,
    readonly listening: Listening,
    readonly clock: Clock,
    readonly shared: boolean,
  ) {}

  /** Goes on from where the registry stands. To be called before all else. */
  async resume(): Promise<void> {
    const leases = await this.store.leases();
    this.#reached = (await this.store.lastHeard()).heard_at;
    // Among several workers the devices' readings run ahead, and the leases are fresh.
    if (!this.shared || leases.length === 0) {
      const reading = readingAfterCrash(leases, this.#reached);
      // The devices go back with the odometer, or they would get the void listening as a grace.
      if (this.#reached > reading) await this.#takeDevicesBackTo(reading);
      this.#reached = Math.min(this.#reached, reading);
      this.#catchUp(reading);
    }
    await this.look();
  }

  #takeDevicesBackTo(heard_at: Reading): Promise<void> {
    const counted = { heard_at, ids: "greater" } as const;
    return this.store.transaction((transaction) => transaction.write({ ...noWrites(), counted }));
  }

  /** Reads the leases, and takes over what the others have listened. */
  async look(): Promise<void> {
    const { store, recorded } = this;
    const time = this.clock.monotonic();
    const leases = await store.leases();
    if (recorded > greatestReading(leases)) {
      log.warn("the database has gone back to an older state, so all silence counts from now");
      await this.#takeDevicesBackTo(UNCOUNTED);
      this.recorded = UNCOUNTED;
    }
    this.#catchUp(greatestReading(leases));
    this.others = leases.filter(({ id }) => id !== this.leaseId);
    this.#lastLook = { time, reading: this.now() };
  }

  /** The leases of workers that may be at work. A worker that is alone has only predecessors. */
  get company(): Lease[] {
    return this.shared ? this.others : [];
  }

  /** It takes the time since the last confirmation on trust. */
  now(): Reading {
    this.listening.pulse();
    return this.at(this.clock.monotonic());
  }

  /** For a time since the latest outage. */
  at(time: Monotonic): Reading {
    const stretch = this.#currentStretch();
    if (!stretch) return this.confirmed;
    const stalledMs = this.listening.stalledMs - stretch.stalledMs;
    return Math.floor(stretch.reading + msBetween(stretch.time, time) - stalledMs);
  }

  /** Notes that every message sent before `upTo` has been heard and handled. */
  confirm(upTo: Monotonic): void {
    this.confirmed = Math.max(this.confirmed, this.at(upTo));
  }

  /**
   * The reading to write for a device that is heard now. No worker's odometer is past it, since a
   * reading that is too low would be silence that never was.
   */
  stamp(): Reading {
    const now = this.now();
    const look = this.#lastLook;
    if (!look) return UNCOUNTED;
    // While we did not listen, another may have.
    const missedMs = msSince(look.time, this.clock) - (now - look.reading);
    if (this.shared && missedMs > SLACK_MS) return UNCOUNTED;
    const stamp = now + leadMs(this.company, now);
    this.#reached = Math.max(this.#reached, stamp);
    return stamp;
  }

  /** As {@link stamp}, for a device whose silence is to count from now though it was not heard. */
  stampUnheard(): Reading {
    const stamp = this.stamp();
    this.#lastCounted = Math.max(this.#lastCounted, stamp);
    return stamp;
  }

  /** The present. A stall that is long for `timeoutMs` counts as a break. */
  moment(timeoutMs = 0): Moment {
    const reading = this.now();
    const since = this.listening.unbrokenSince(timeoutMs);
    const exactAfter = since === undefined
      ? Infinity
      : Math.max(this.at(since), this.#stretch?.resumedFrom ?? 0, this.#lastCounted);
    return { wall: this.clock.wall(), reading, exactAfter };
  }

  #catchUp(reading: Reading): void {
    const behindMs = reading - this.now();
    if (this.#stretch && behindMs > 0) this.#stretch.reading += behindMs;
    this.confirmed = Math.max(this.confirmed, reading);
  }

  #currentStretch(): Stretch | undefined {
    const { upSince, stalledMs } = this.listening;
    if (upSince === undefined) this.#stretch = undefined;
    else if (upSince !== this.#stretch?.upSince) {
      const time = this.clock.monotonic();
      this.#stretch = {
        upSince,
        resumedFrom: this.#reached,
        time,
        reading: this.confirmed,
        stalledMs,
      };
    }
    return this.#stretch;
  }
}
