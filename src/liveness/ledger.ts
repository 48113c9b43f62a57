/** Tells the database what this worker has heard: the deferred last-seen times, and its lease. */
import type { Chore } from "../lib/chore.ts";
import { type Clock, type Monotonic, msBetween, plus } from "../lib/clock.ts";
import { type Condition, FAILURES_TO_REPORT } from "../lib/condition.ts";
import { messageOf } from "../lib/errors.ts";
import { backoff, within } from "../lib/time.ts";
import { Locked, Refusal } from "../registry/errors.ts";
import type { LivenessStore } from "../registry/parts/liveness.ts";
import type { Moment } from "../registry/queries.ts";
import { noWrites } from "../registry/writes.ts";
import { obsolete, writtenUpTo, writtenUpToTime } from "./leases.ts";
import { TICK_MS } from "./listening.ts";
import type { Logbook } from "./logbook.ts";
import { type Odometer, SLACK_MS } from "./odometer.ts";
import type { Sightings } from "./sightings.ts";
import type { Timeouts } from "./timeouts.ts";

/** At up to 14 kB for each write to SQLite, this keeps an idle worker under 1 MB a day. */
const RECORD_EVERY_MS = 30 * 60_000;
/** A young worker writes after 1, 2, 4… seconds, so that `kill -9` forfeits little of a short life. */
const FIRST_WRITE_MS = 1000;
/** Others go by our lease, and wait for it to end if we die. So among them it is short. */
const SHARED = { renewsWithinMs: 60_000, renewalsPerTimeout: 10, looksEveryMs: 1000 };
/** The last record is not worth delaying a stop for longer. */
const LAST_RECORD_MS = 1000;

export interface LedgerOptions {
  store: LivenessStore;
  clock: Clock;
  database: Pick<Condition, "ok" | "fail">;
  odometer: Odometer;
  sightings: Sightings;
  logbook: Logbook;
  timeouts: Timeouts;
  /** Unset, no last-seen time is deferred. */
  lastSeenEveryMs: number | undefined;
}

export class Ledger implements Chore {
  readonly what = "record when we listened";
  readonly everyMs = TICK_MS;
  readonly #options: LedgerOptions;
  readonly #startedAt: Monotonic;
  #flushedAt: Monotonic | undefined;
  #recordedAt: Monotonic | undefined;
  #lookedAt: Monotonic | undefined;
  #failures = 0;

  constructor(options: LedgerOptions) {
    this.#options = options;
    this.#startedAt = options.clock.monotonic();
  }

  tick(): Promise<void> {
    return this.#attempt(() => this.#writeWhatIsDue());
  }

  /** For a stop. It ends as soon as all last-seen times are written. */
  async close(): Promise<void> {
    const { clock, sightings } = this.#options;
    sightings.leaseEnd = undefined;
    while (sightings.size > 0) {
      await this.#attempt(() => sightings.flush()).catch(() => {});
      if (sightings.size > 0) await clock.pause(Math.max(TICK_MS, backoff(this.#failures)));
    }
    await within(LAST_RECORD_MS, this.#record(0, 0)).catch(() => {});
  }

  /** A database that answers, and yet takes none of our writes, is down. */
  async #attempt(work: () => Promise<void>): Promise<void> {
    const { database } = this.#options;
    try {
      await work();
      this.#failures = 0;
      database.ok("ledger");
    } catch (error) {
      const isCollision = error instanceof Locked || error instanceof Refusal;
      this.#failures++;
      if (!isCollision && this.#failures >= FAILURES_TO_REPORT) {
        database.fail("ledger", messageOf(error));
      }
      throw error;
    }
  }

  async #writeWhatIsDue(): Promise<void> {
    const { clock, odometer, sightings, timeouts, lastSeenEveryMs } = this.#options;
    const now = clock.monotonic();
    if (odometer.shared && this.#isTime(this.#lookedAt, SHARED.looksEveryMs, now)) {
      await odometer.look();
      this.#lookedAt = now;
    }
    await timeouts.refresh();
    const shortest = timeouts.range?.shortest ?? Infinity;
    // No device is lost while its time is unwritten, so that must not outlast a timeout.
    const longestWaitMs = odometer.shared ? shortest / SHARED.renewalsPerTimeout : shortest;
    const defersMs = Math.min(lastSeenEveryMs ?? 0, longestWaitMs);
    if (defersMs > 0 && this.#isTime(this.#flushedAt, defersMs, now)) {
      await sightings.flush();
      this.#flushedAt = now;
    }
    const recordEveryMs = odometer.shared
      ? Math.min(defersMs || longestWaitMs, SHARED.renewsWithinMs)
      : RECORD_EVERY_MS;
    if (this.#isTime(this.#recordedAt, recordEveryMs, now)) {
      await this.#record(recordEveryMs + SLACK_MS, defersMs);
      this.#recordedAt = now;
    }
  }

  /** Renews our lease or, with a `leaseMs` of 0, ends it. */
  async #record(leaseMs: number, defersMs: number): Promise<void> {
    const { store, clock, odometer, sightings, logbook, timeouts } = this.#options;
    const started = clock.monotonic();
    await odometer.look();
    const { shortest = Infinity, longest = 0 } = timeouts.range ?? {};
    const written = sightings.writtenUpTo;
    // One time that cannot be written must not keep other workers from all their verdicts.
    const reading = Math.floor(Math.max(written.reading, odometer.confirmed - shortest));
    const lease = {
      id: odometer.leaseId,
      reading,
      writtenAt: written.wall,
      until: leaseMs > 0 ? Math.ceil(odometer.now() + leaseMs) : reading,
      defersMs: Math.ceil(defersMs),
    };
    const ended = odometer.shared ? obsolete(odometer.others, reading, longest) : odometer.others;
    const leases = { insert: [lease], delete: [lease, ...ended].map(({ id }) => id) };
    await logbook.record(
      (listened) =>
        store.transaction((transaction) => transaction.write({ ...noWrites(), leases, listened })),
    );
    odometer.recorded = reading;
    sightings.leaseEnd = defersMs > 0 ? plus(started, leaseMs) : undefined;
  }

  /** The moment up to which every heartbeat that any worker has heard is in the database. */
  known(): Moment {
    const { odometer, sightings } = this.#options;
    const now = odometer.moment();
    const own = sightings.size > 0 ? sightings.writtenUpTo : now;
    return {
      ...now,
      wall: Math.min(own.wall, writtenUpToTime(odometer.company, now.wall)),
      reading: Math.min(own.reading, writtenUpTo(odometer.company, now.reading)),
    };
  }

  #isTime(last: Monotonic | undefined, everyMs: number, now: Monotonic): boolean {
    if (last === undefined) return true;
    const ageMs = Math.max(msBetween(this.#startedAt, last), FIRST_WRITE_MS);
    return msBetween(last, now) >= Math.min(everyMs, ageMs);
  }
}
