/**
 * Tells the database what this worker has heard: the deferred last-seen times, the spans in which
 * it listened, and the lease that warns others of times that are not written yet.
 */
import type { Chore } from "../lib/chore.ts";
import { type Clock, type Monotonic, msBetween, plus, type WallTime } from "../lib/clock.ts";
import { type Condition, FAILURES_TO_REPORT } from "../lib/condition.ts";
import { messageOf } from "../lib/errors.ts";
import { backoff, within } from "../lib/time.ts";
import { Locked, Refusal } from "../registry/errors.ts";
import type { LivenessStore } from "../registry/parts/liveness.ts";
import { type Lease, noWrites, type Span } from "../registry/writes.ts";
import { obsolete, writtenUpTo } from "./leases.ts";
import { type Listening, TICK_MS } from "./listening.ts";
import type { Sightings } from "./sightings.ts";
import { compacted, union } from "./spans.ts";
import type { Timeouts } from "./timeouts.ts";

/** At up to 14 kB for each write to SQLite, this keeps an idle worker under 1 MB a day. */
const RECORD_EVERY_MS = 30 * 60_000;
/** A young worker writes after 1, 2, 4… seconds, so that `kill -9` forfeits at most half its life. */
const FIRST_WRITE_MS = 1000;
/** A dead worker delays the others' verdicts until its lease ends, so among them it is short. */
const SHARED_LEASE_MS = 60_000;
/** A lease outlasts its renewal by this much, so that a slow write does not end it. */
const SLACK_MS = 3000;
/** Other workers cannot judge beyond our last write, so among them we write more often. */
const SHARED_WRITES_PER_TIMEOUT = 10;
const MOST_SPANS = 200;
/** The last record is not worth delaying a stop for longer. */
const LAST_RECORD_MS = 1000;

export interface LedgerOptions {
  store: LivenessStore;
  clock: Clock;
  database: Pick<Condition, "ok" | "fail">;
  listening: Listening;
  sightings: Sightings;
  timeouts: Timeouts;
  /** Unset, no last-seen time is deferred, and no lease is needed. */
  lastSeenEveryMs: number | undefined;
  /** Whether other workers may use the same database. */
  shared: boolean;
}

export class Ledger implements Chore {
  readonly what = "record when we listened";
  readonly everyMs = TICK_MS;
  readonly #options: LedgerOptions;
  readonly #leaseId = crypto.randomUUID();
  readonly #startedAt: Monotonic;
  #flushedAt: Monotonic | undefined;
  #recordedAt: Monotonic | undefined;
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
    await within(LAST_RECORD_MS, this.record()).catch(() => {});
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
    const { clock, sightings, timeouts, lastSeenEveryMs, shared } = this.#options;
    const now = clock.monotonic();
    let recordEveryMs = RECORD_EVERY_MS;
    let leaseMs: number | undefined;
    if (lastSeenEveryMs !== undefined) {
      await timeouts.refresh();
      // No device is lost while its time is unwritten, so that must not outlast a timeout.
      const writes = shared ? SHARED_WRITES_PER_TIMEOUT : 1;
      const shortest = timeouts.range?.shortest;
      const flushEveryMs = Math.min(
        lastSeenEveryMs,
        shortest ? shortest / writes : lastSeenEveryMs,
      );
      if (this.#isTime(this.#flushedAt, flushEveryMs, now)) {
        await sightings.flush();
        this.#flushedAt = now;
      }
      if (shared) recordEveryMs = Math.min(flushEveryMs, SHARED_LEASE_MS);
      leaseMs = recordEveryMs + SLACK_MS;
    }
    if (this.#isTime(this.#recordedAt, recordEveryMs, now)) {
      await this.record(leaseMs);
      this.#recordedAt = now;
    }
  }

  /** Adds our listening to the record, and renews our lease or, without `leaseMs`, ends it. */
  async record(leaseMs?: number): Promise<void> {
    const { store, clock, listening, sightings, timeouts, shared } = this.#options;
    const started = clock.monotonic();
    const now = clock.wall();
    const { unwrittenSince } = sightings;
    const writes = noWrites();

    const added = listening.unrecorded(unwrittenSince);
    const before = await store.spans();
    const after = compacted(union([...before, ...added]), MOST_SPANS);
    writes.spans = { delete: missingFrom(after, before), insert: missingFrom(before, after) };

    const leases = await store.leases();
    const dead = shared ? obsolete(leases, now, timeouts.range?.longest ?? 0) : leases;
    const ended = leases.filter((lease) => lease.id === this.#leaseId || dead.includes(lease));
    writes.leases.delete = ended.map(({ id }) => id);
    if (leaseMs !== undefined) {
      const until = Math.ceil(now + leaseMs);
      writes.leases.insert.push({ id: this.#leaseId, from: this.#leaseStart(now), until });
    }

    const changes = [...Object.values(writes.spans), ...Object.values(writes.leases)];
    if (changes.some((rows) => rows.length > 0)) {
      await store.transaction((transaction) => transaction.write(writes));
    }
    listening.noteRecorded(after, added);
    sightings.leaseEnd = leaseMs === undefined ? undefined : plus(started, leaseMs);
  }

  /** A worker that is alone with its database takes any other lease for its predecessor's. */
  async othersLeases(): Promise<Lease[]> {
    const { store, shared } = this.#options;
    return shared ? (await store.leases()).filter(({ id }) => id !== this.#leaseId) : [];
  }

  /** Up to when every heartbeat that any worker has heard is in the database. */
  async writtenUpTo(): Promise<WallTime> {
    const { clock, sightings } = this.#options;
    const byOthers = writtenUpTo(await this.othersLeases(), clock.wall());
    return Math.min(byOthers, sightings.unwrittenSince ?? byOthers);
  }

  /** One time that cannot be written must not keep other workers from all their verdicts. */
  #leaseStart(now: WallTime): WallTime {
    const { sightings, timeouts, shared } = this.#options;
    const start = sightings.unwrittenSince ?? now;
    const shortest = timeouts.range?.shortest;
    return shared && shortest ? Math.max(start, Math.floor(now - shortest)) : start;
  }

  #isTime(last: Monotonic | undefined, everyMs: number, now: Monotonic): boolean {
    if (last === undefined) return true;
    const ageMs = Math.max(msBetween(this.#startedAt, last), FIRST_WRITE_MS);
    return msBetween(last, now) >= Math.min(everyMs, ageMs);
  }
}

/** Those of `spans` that `list` does not have. */
function missingFrom(list: Span[], spans: Span[]): Span[] {
  const ends = new Map(list.map(({ from, until }) => [from, until]));
  return spans.filter(({ from, until }) => ends.get(from) !== until);
}
