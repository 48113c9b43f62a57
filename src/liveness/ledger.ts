/** Tells the database what this worker has heard: the deferred last-seen times, and its lease. */
import { type Chore, TICK_MS } from "../lib/agenda.ts";
import { type Clock, earliest, type Monotonic, msBetween, plus } from "../lib/clock.ts";
import { type Condition, FAILURES_TO_REPORT } from "../lib/condition.ts";
import { messageOf } from "../lib/errors.ts";
import { backoff, within } from "../lib/time.ts";
import { Locked, Refusal } from "../registry/errors.ts";
import type { Moment } from "../registry/queries.ts";
import { type Crew, SLACK_MS } from "./crew.ts";
import { writtenUpTo, writtenUpToTime } from "./leases.ts";
import { type Listening } from "./listening.ts";
import type { Logbook } from "./logbook.ts";
import type { Odometer } from "./odometer.ts";
import type { Sightings } from "./sightings.ts";
import type { Timeouts } from "./timeouts.ts";

/** At up to 14 kB for each write to SQLite, this keeps an idle worker under 1 MB a day. */
const RECORD_EVERY_MS = 30 * 60_000;
/** A young worker writes after 1, 2, 4… seconds, so that `kill -9` forfeits little of a short life. */
const FIRST_WRITE_MS = 1000;
/** Others go by our lease, and wait for it to end if we die. So among them it is short. */
const SHARED = { renewsWithinMs: 60_000, renewalsPerTimeout: 10 };
/** The last record is not worth delaying a stop for longer. */
const LAST_RECORD_MS = 1000;

export interface LedgerOptions {
  clock: Clock;
  database: Pick<Condition, "ok" | "fail">;
  listening: Listening;
  odometer: Odometer;
  crew: Crew;
  sightings: Sightings;
  logbook: Logbook;
  timeouts: Timeouts;
  /** Unset, no last-seen time is deferred. */
  lastSeenEveryMs: number | undefined;
}

/** How often to write the deferred times, where 0 is at once, and how often to renew the lease. */
function paceOf(
  { timeouts, crew, lastSeenEveryMs = 0 }: LedgerOptions,
): { flushEveryMs: number; renewEveryMs: number } {
  // No device is lost while its time is unwritten, so that must not outlast a timeout.
  const shortest = timeouts.range?.shortest ?? Infinity;
  if (!crew.isShared) {
    return { flushEveryMs: Math.min(lastSeenEveryMs, shortest), renewEveryMs: RECORD_EVERY_MS };
  }
  const othersWaitMs = shortest / SHARED.renewalsPerTimeout;
  const flushEveryMs = Math.min(lastSeenEveryMs, othersWaitMs);
  // The others learn of a flush only from the lease.
  return {
    flushEveryMs,
    renewEveryMs: Math.min(flushEveryMs || othersWaitMs, SHARED.renewsWithinMs),
  };
}

export class Ledger implements Chore {
  readonly what = "record when we listened";
  readonly #options: LedgerOptions;
  readonly #startedAt: Monotonic;
  #flushedAt: Monotonic | undefined;
  #recordedAt: Monotonic | undefined;
  #failures = 0;

  constructor(options: LedgerOptions) {
    this.#options = options;
    this.#startedAt = options.clock.monotonic();
  }

  get dueAt(): Monotonic {
    const { flushEveryMs, renewEveryMs } = paceOf(this.#options);
    const flushAt = flushEveryMs > 0 ? this.#nextAfter(this.#flushedAt, flushEveryMs) : undefined;
    return earliest(this.#nextAfter(this.#recordedAt, renewEveryMs), flushAt);
  }

  tick(): Promise<void> {
    return this.#attempt(() => this.#writeWhatIsDue());
  }

  /** For a stop. It ends as soon as all last-seen times are written. */
  async close(): Promise<void> {
    const { clock, crew, sightings } = this.#options;
    crew.stopDeferring();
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
    const { clock, crew, sightings, timeouts } = this.#options;
    const now = clock.monotonic();
    if (crew.mustLook) await crew.look();
    await timeouts.refresh();
    const { flushEveryMs, renewEveryMs } = paceOf(this.#options);
    if (flushEveryMs > 0 && now >= this.#nextAfter(this.#flushedAt, flushEveryMs)) {
      await sightings.flush();
      this.#flushedAt = now;
    }
    if (now >= this.#nextAfter(this.#recordedAt, renewEveryMs)) {
      await this.#record(renewEveryMs + SLACK_MS, Math.ceil(flushEveryMs));
      this.#recordedAt = now;
    }
  }

  /** Renews our lease or, with a `lastsMs` of 0, ends it. */
  async #record(lastsMs: number, defersMs: number): Promise<void> {
    const { odometer, crew, sightings, logbook, timeouts } = this.#options;
    await crew.look();
    const { shortest = Infinity, longest: longestTimeoutMs = 0 } = timeouts.range ?? {};
    const written = sightings.writtenUpTo;
    // One time that cannot be written must not keep other workers from all their verdicts.
    const reading = Math.floor(Math.max(written.reading, odometer.confirmed - shortest));
    const renewal = { reading, writtenAt: written.wall, defersMs, lastsMs, longestTimeoutMs };
    await logbook.record((listened) => crew.renew(renewal, { listened }));
  }

  /** The moment up to which every heartbeat that any worker has heard is in the database. */
  known(): Moment {
    const { crew, sightings } = this.#options;
    const now = this.now();
    const own = sightings.size > 0 ? sightings.writtenUpTo : now;
    return {
      ...now,
      wall: Math.min(own.wall, writtenUpToTime(crew.others, now.wall)),
      reading: Math.min(own.reading, writtenUpTo(crew.others, now.reading)),
    };
  }

  now(): Moment {
    const { clock, listening, odometer, timeouts } = this.#options;
    const since = listening.unbrokenSince(0);
    // A break takes the odometer back a little, so a reading just after it may be from before it.
    const doubtMs = timeouts.range?.shortest ?? 0;
    const unbrokenFrom = since === undefined ? Infinity : odometer.at(since) + doubtMs;
    return { wall: clock.wall(), reading: odometer.now(), unbrokenFrom };
  }

  #nextAfter(last: Monotonic | undefined, everyMs: number): Monotonic {
    if (last === undefined) return this.#startedAt;
    const ageMs = Math.max(msBetween(this.#startedAt, last), FIRST_WRITE_MS);
    return plus(last, Math.min(everyMs, ageMs));
  }
}
