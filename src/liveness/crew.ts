/** Keeps one odometer among all workers on a registry, through their leases. */
import { getLogger } from "@logtape/logtape";
import { type Clock, type Monotonic, msSince, plus } from "../lib/clock.ts";
import type { LivenessStore } from "../registry/parts/liveness.ts";
import { type Reading, UNCOUNTED } from "../registry/records.ts";
import { type Lease, noWrites, type Writes } from "../registry/writes.ts";
import { greatestReading, leadMs, obsolete, readingAfterCrash } from "./leases.ts";
import type { Listening } from "./listening.ts";
import type { Odometer } from "./odometer.ts";

const log = getLogger("discovery");

/** A lease outlasts its renewal by this much, so that a slow write or a late look does no harm. */
export const SLACK_MS = 3000;

export interface CrewOptions {
  store: LivenessStore;
  clock: Clock;
  listening: Pick<Listening, "pulse">;
  odometer: Odometer;
  /** Whether other workers may use the same database. */
  isShared: boolean;
}

/** Our next lease. With a `lastsMs` of 0, it says that we have stopped. */
export interface Renewal extends Pick<Lease, "reading" | "writtenAt" | "defersMs"> {
  lastsMs: number;
  longestTimeoutMs: number;
}

export class Crew {
  readonly isShared: boolean;
  readonly #id = crypto.randomUUID();
  readonly #options: CrewOptions;
  /** What we last wrote into our lease, and when that runs out. */
  #own: { reading: Reading; defersMs: number; end: Monotonic } | undefined;
  /** The other leases when we last read them, and where our odometer stood. */
  #look: { others: Lease[]; time: Monotonic; reading: Reading } | undefined;

  constructor(options: CrewOptions) {
    this.#options = options;
    this.isShared = options.isShared;
  }

  /** The leases of workers that may be at work. A worker that is alone has only predecessors. */
  get others(): Lease[] {
    return this.isShared ? this.#look?.others ?? [] : [];
  }

  /** Last-seen times may be kept back only while our lease warns the others of that. */
  get mayDefer(): boolean {
    const own = this.#own;
    return own !== undefined && own.defersMs > 0 && this.#options.clock.monotonic() < own.end;
  }

  /** We have missed some listening since the last look, and another worker may not have. */
  get mustLook(): boolean {
    const { clock, odometer } = this.#options;
    if (!this.#look) return true;
    const missedMs = msSince(this.#look.time, clock) - (odometer.now() - this.#look.reading);
    return this.isShared && missedMs > SLACK_MS;
  }

  /** Goes on from where the registry stands. To be called before all else. */
  async resume(): Promise<void> {
    const { store, odometer } = this.#options;
    const leases = await store.leases();
    // Among several workers the devices' readings run ahead, and the leases are fresh.
    if (!this.isShared || leases.length === 0) {
      const { heard_at } = await store.lastHeard();
      const reading = readingAfterCrash(leases, heard_at);
      // The devices go back with the odometer, or they would get the void listening as a grace.
      if (heard_at > reading) await this.#write(takingDevicesBackTo(reading));
      odometer.confirm(reading);
    }
    await this.look();
  }

  /** Reads the leases, and takes over what the others have listened. */
  async look(): Promise<void> {
    const { store, clock, listening, odometer } = this.#options;
    const written = this.#own?.reading ?? UNCOUNTED;
    const time = clock.monotonic();
    const leases = await store.leases();
    if (written > greatestReading(leases)) await this.#countAnewIfRolledBack(written);
    listening.pulse();
    odometer.confirm(greatestReading(leases));
    const others = leases.filter(({ id }) => id !== this.#id);
    this.#look = { others, time, reading: odometer.at(time) };
  }

  /** Only the connection that writes can tell a rollback from an answer that is merely stale. */
  async #countAnewIfRolledBack(written: Reading): Promise<void> {
    await this.#options.store.transaction(async (transaction) => {
      // A store connects anew after an error, which may leave the lagging server behind.
      if (written <= greatestReading(await transaction.leases())) {
        throw new Error("a read was answered from the past, as by a replica");
      }
      await transaction.write(takingDevicesBackTo(UNCOUNTED));
    });
    log.warn("the database has gone back to an older state, so all silence counts from now");
    this.#own = undefined;
  }

  /**
   * The reading to write for a device that is heard now. No worker's odometer is past it, since a
   * reading that is too low would be silence that never was.
   */
  stamp(): Reading {
    const { clock, listening, odometer } = this.#options;
    listening.pulse();
    const look = this.#look;
    if (!look || this.mustLook) return UNCOUNTED;
    if (!this.isShared) return odometer.now();
    const theirsAtMost = look.reading + leadMs(look.others, look.reading) +
      msSince(look.time, clock);
    return Math.max(odometer.now(), Math.round(theirsAtMost));
  }

  /** Writes our lease, with `more` in the same transaction, and clears away those that are over. */
  async renew(renewal: Renewal, more: Partial<Writes>): Promise<void> {
    const { clock, odometer } = this.#options;
    const { reading, writtenAt, defersMs, lastsMs, longestTimeoutMs } = renewal;
    const end = plus(clock.monotonic(), lastsMs);
    const until = lastsMs > 0 ? Math.ceil(odometer.now() + lastsMs) : reading;
    const lease = { id: this.#id, reading, writtenAt, until, defersMs };
    const others = this.#look?.others ?? [];
    const over = this.isShared ? obsolete(others, reading, longestTimeoutMs) : others;
    const leases = { insert: [lease], delete: [lease, ...over].map(({ id }) => id) };
    await this.#write({ ...noWrites(), ...more, leases });
    this.#own = { reading, defersMs, end };
  }

  /** For a stop. */
  stopDeferring(): void {
    if (this.#own) this.#own.defersMs = 0;
  }

  #write(writes: Writes): Promise<void> {
    return this.#options.store.transaction((transaction) => transaction.write(writes));
  }
}

function takingDevicesBackTo(heard_at: Reading): Writes {
  return { ...noWrites(), counted: { heard_at, ids: "greater" } };
}
