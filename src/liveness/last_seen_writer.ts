/** Tells the database what this worker has heard: the deferred last-seen times, and its lease. */
import { type Chore, TICK_MS } from "../lib/agenda.ts";
import { type Clock, earliest, latest, type Monotonic, msBetween, plus } from "../lib/clock.ts";
import { type Condition, FAILURES_TO_REPORT } from "../lib/condition.ts";
import { messageOf } from "../lib/errors.ts";
import { backoff, within } from "../lib/time.ts";
import { Locked, Refusal } from "../registry/errors.ts";
import { SLACK_MS, type WorkerLeases } from "./worker_leases.ts";
import type { ListeningSpans } from "./listening_spans.ts";
import type { ListeningClock } from "./listening_clock.ts";
import { type DeferredLastSeen, OLDEST_DEFERRED_MS } from "./deferred_last_seen.ts";
import { RECORD_EVERY_MS } from "./gaps.ts";
import type { Timeouts } from "./timeouts.ts";

/** A young worker writes after 1, 2, 4… seconds, so that `kill -9` forfeits little of a short life. */
const FIRST_WRITE_MS = 1000;
/** Others go by our lease, and wait for it to end if we die. So among them it is short. */
const SHARED = { renewsWithinMs: 60_000, renewalsPerTimeout: 10 };
/** The last record is not worth delaying a stop for longer. */
const LAST_RECORD_MS = 1000;

export interface LastSeenWriterOptions {
  clock: Clock;
  database: Pick<Condition, "ok" | "fail">;
  listeningClock: ListeningClock;
  workerLeases: WorkerLeases;
  deferred: DeferredLastSeen;
  listeningSpans: ListeningSpans;
  timeouts: Timeouts;
  /** Unset, no last-seen time is deferred. */
  lastSeenEveryMs: number | undefined;
}

/** How often to write the deferred times, where 0 is at once, and how often to renew the lease. */
function paceOf(
  { timeouts, workerLeases, lastSeenEveryMs = 0 }: LastSeenWriterOptions,
): { flushEveryMs: number; renewEveryMs: number } {
  // No device is lost while its time is unwritten, so that must not outlast a timeout.
  const shortest = timeouts.range?.shortest ?? Infinity;
  if (!workerLeases.isShared) {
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

export class LastSeenWriter implements Chore {
  readonly what = "record when we listened";
  readonly #options: LastSeenWriterOptions;
  readonly #startedAt: Monotonic;
  #flushedAt: Monotonic | undefined;
  #recordedAt: Monotonic | undefined;
  #failures = 0;

  constructor(options: LastSeenWriterOptions) {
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
    const { clock, workerLeases, deferred } = this.#options;
    workerLeases.stopDeferring();
    while (deferred.size > 0) {
      await this.#attempt(() => deferred.flush()).catch(() => {});
      if (deferred.size > 0) await clock.pause(Math.max(TICK_MS, backoff(this.#failures)));
    }
    await within(LAST_RECORD_MS, this.#record(0, 0)).catch(() => {});
  }

  /** A database that answers, and yet takes none of our writes, is down. */
  async #attempt(work: () => Promise<void>): Promise<void> {
    const { database } = this.#options;
    try {
      await work();
      this.#failures = 0;
      database.ok("lastSeenWriter");
    } catch (error) {
      const isCollision = error instanceof Locked || error instanceof Refusal;
      this.#failures++;
      if (!isCollision && this.#failures >= FAILURES_TO_REPORT) {
        database.fail("lastSeenWriter", messageOf(error));
      }
      throw error;
    }
  }

  async #writeWhatIsDue(): Promise<void> {
    const { clock, listeningClock, listeningSpans, deferred, timeouts } = this.#options;
    const now = clock.monotonic();
    if (listeningClock.mustReadLeases) await listeningClock.readLeases();
    await timeouts.refresh();
    const { flushEveryMs, renewEveryMs } = paceOf(this.#options);
    if (flushEveryMs > 0 && now >= this.#nextAfter(this.#flushedAt, flushEveryMs)) {
      await deferred.flush();
      this.#flushedAt = now;
    }
    if (listeningSpans.isWriteDue || now >= this.#nextAfter(this.#recordedAt, renewEveryMs)) {
      await this.#record(renewEveryMs + SLACK_MS, Math.ceil(flushEveryMs));
      this.#recordedAt = now;
    }
  }

  /** Renews our lease or, with a `lastsMs` of 0, ends it. */
  async #record(lastsMs: number, defersMs: number): Promise<void> {
    const { listeningClock, workerLeases, listeningSpans, timeouts } = this.#options;
    await listeningClock.readLeases();
    const { shortest = Infinity, longest: longestTimeoutMs = 0 } = timeouts.range ?? {};
    const { handledUpTo, writtenByUs } = listeningClock;
    // One time that cannot be written must not keep other workers from all their verdicts.
    const listened = latest(writtenByUs.listened, plus(handledUpTo.listened, -Math.ceil(shortest)));
    const defersBelowMs = Math.ceil(Math.min(shortest, OLDEST_DEFERRED_MS + defersMs));
    const lease = { listened, writtenAt: writtenByUs.wall, defersMs, defersBelowMs };
    await listeningSpans.record(lastsMs === 0, (spans) => {
      const until = lastsMs > 0 ? plus(listeningClock.now(), Math.ceil(lastsMs)) : listened;
      return workerLeases.renew({ ...lease, until, lastsMs, longestTimeoutMs }, spans);
    });
  }

  #nextAfter(last: Monotonic | undefined, everyMs: number): Monotonic {
    if (last === undefined) return this.#startedAt;
    const ageMs = Math.max(msBetween(this.#startedAt, last), FIRST_WRITE_MS);
    return plus(last, Math.min(everyMs, ageMs));
  }
}
