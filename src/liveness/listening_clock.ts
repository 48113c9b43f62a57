/**
 * Counts listening time, and alone says up to when we know that we listened.
 *
 * That question has two answers, which must stay two. A heartbeat is dated by {@link atMost}, the
 * furthest that any worker can be. A verdict goes by {@link proved}, the least that is certain.
 * Either one in the other's place would make silence that never was.
 */
import type { Chore } from "../lib/agenda.ts";
import {
  type Clock,
  earliest,
  latest,
  type ListeningTime,
  type Monotonic,
  msBetween,
  msSince,
  plus,
} from "../lib/clock.ts";
import { type Moment, NO_UNBROKEN_LISTENING } from "../registry/queries.ts";
import { UNCOUNTED } from "../registry/records.ts";
import type { Lease } from "../registry/writes.ts";
import { deferring, lastLapsed, leadMs, writtenUpTo, writtenUpToTime } from "./leases.ts";
import type { Listening, SinceOutage } from "./listening.ts";
import type { ListeningSpans } from "./listening_spans.ts";
import type { Timeouts } from "./timeouts.ts";
import { SLACK_MS, type WorkerLeases } from "./worker_leases.ts";

export interface ListeningClockOptions {
  clock: Clock;
  listening: Listening;
  listeningSpans: Pick<ListeningSpans, "note">;
  workerLeases: WorkerLeases;
  timeouts: Pick<Timeouts, "range" | "shortestAtMost">;
  /** Every heartbeat sent before this is stored, or deferred by a worker whose lease says so. */
  storedUpTo(): Monotonic | undefined;
}

/** Between these two, a heartbeat to whichever worker would be in the database by now. */
export interface Proved {
  /** The end of the latest lease whose worker died with last-seen times unwritten. */
  from: ListeningTime;
  upTo: ListeningTime;
  /** By how much a last-seen from before that may be older than the device's last heartbeat. */
  unwrittenMs: number;
  /** A device whose stored silence is shorter may have been heard since, by a worker that defers. */
  leastSilenceMs: number;
}

export type BothTimes = Pick<Moment, "wall" | "listened">;

export class ListeningClock implements Chore {
  readonly what = "count the time in which we listen";
  /** Set while we defer last-seen times: every heartbeat before this is written. */
  deferringSince: BothTimes | undefined;
  readonly #options: ListeningClockOptions;
  /** Every message sent up to here has been handled. An outage takes us back to it. */
  #confirmed: { listened: ListeningTime; sinceOutage?: SinceOutage } = { listened: UNCOUNTED };
  /** The other workers' leases, and where we stood when we read them. */
  #lastRead: { others: Lease[]; time: Monotonic; listened: ListeningTime } | undefined;

  constructor(options: ListeningClockOptions) {
    this.#options = options;
  }

  /** Goes on from where the registry stands. To be called before all else. */
  async resume(): Promise<void> {
    this.#confirm(await this.#options.workerLeases.resume());
    await this.readLeases();
  }

  tick(): void {
    this.#confirmWhatIsStored();
  }

  /** Our own count. It takes the listening since the last confirmation on trust. */
  now(): ListeningTime {
    const { sinceOutage } = this.#options.listening;
    const { listened, sinceOutage: then } = this.#confirmed;
    if (!sinceOutage) return listened;
    const countedMs = then?.since === sinceOutage.since ? then.listenedMs : 0;
    return plus(listened, Math.floor(sinceOutage.listenedMs - countedMs));
  }

  /** No worker's count is past this. {@link UNCOUNTED} while we cannot know. */
  atMost(): ListeningTime {
    const { clock, workerLeases } = this.#options;
    const read = this.#lastRead;
    if (!read || this.mustReadLeases) return UNCOUNTED;
    if (!workerLeases.isShared) return this.now();
    const aheadMs = leadMs(read.others, read.listened) + msSince(read.time, clock);
    return latest(this.now(), plus(read.listened, Math.round(aheadMs)));
  }

  /** Undefined while we do not listen. */
  async proved(): Promise<Proved | undefined> {
    const storedUpTo = this.#confirmWhatIsStored();
    if (storedUpTo === undefined) return undefined;
    await this.readLeases();
    const now = this.now();
    const upTo = earliest(this.#at(storedUpTo), writtenUpTo(this.#others, now));
    const { until: from = UNCOUNTED, defersBelowMs = 0 } = lastLapsed(this.#others, now) ?? {};
    const theirsMs = Math.max(
      0,
      ...deferring(this.#others, now).map((one) => one.defersBelowMs),
    );
    // One that has yet to learn of a shorter timeout is waited for. One with another setting is not.
    const leastSilenceMs = Math.min(theirsMs, this.#options.timeouts.shortestAtMost);
    return { from, upTo, unwrittenMs: defersBelowMs, leastSilenceMs };
  }

  /** Where the last break ended that counts for such a timeout. Undefined during one. */
  unbrokenFrom(timeoutMs: number): ListeningTime | undefined {
    const since = this.#options.listening.unbrokenSince(timeoutMs);
    return since === undefined ? undefined : this.#at(since);
  }

  present(): Moment {
    const { clock, timeouts } = this.#options;
    // A break takes the count back a little, so a time just after it may be from before it.
    const doubtMs = timeouts.range?.shortest ?? 0;
    const unbrokenFrom = plus(this.unbrokenFrom(0) ?? NO_UNBROKEN_LISTENING, doubtMs);
    return { wall: clock.wall(), listened: this.now(), unbrokenFrom };
  }

  /** Every heartbeat that was sent to this worker before this has been handled. */
  get handledUpTo(): BothTimes {
    return { wall: this.#options.clock.wall(), listened: this.#confirmed.listened };
  }

  get writtenByUs(): BothTimes {
    return this.deferringSince ?? this.handledUpTo;
  }

  /** Up to when the database has every heartbeat that any worker has heard. For views, not verdicts. */
  writtenByAll(): Moment {
    const now = this.present();
    const own = this.deferringSince ?? now;
    return {
      ...now,
      wall: Math.min(own.wall, writtenUpToTime(this.#others, now.wall)),
      listened: earliest(own.listened, writtenUpTo(this.#others, now.listened)),
    };
  }

  /** We have missed some listening since we last read them, and another worker may not have. */
  get mustReadLeases(): boolean {
    const { clock, workerLeases } = this.#options;
    const read = this.#lastRead;
    if (!read) return true;
    const missedMs = msSince(read.time, clock) - msBetween(read.listened, this.now());
    return workerLeases.isShared && missedMs > SLACK_MS;
  }

  /** Takes over what the others have listened. */
  async readLeases(): Promise<void> {
    const time = this.#options.clock.monotonic();
    const { furthest, others } = await this.#options.workerLeases.read();
    this.#confirm(furthest);
    this.#lastRead = { others, time, listened: this.#at(time) };
  }

  get #others(): Lease[] {
    return this.#lastRead?.others ?? [];
  }

  /** For a time since the latest outage. */
  #at(time: Monotonic): ListeningTime {
    return plus(this.now(), -Math.round(msSince(time, this.#options.clock)));
  }

  /** Gives up to when that is. */
  #confirmWhatIsStored(): Monotonic | undefined {
    const { listening: { since }, listeningSpans } = this.#options;
    const storedUpTo = this.#options.storedUpTo();
    if (since === undefined || storedUpTo === undefined) return undefined;
    this.#confirm(this.#at(storedUpTo));
    if (storedUpTo >= since) listeningSpans.note(storedUpTo);
    return storedUpTo;
  }

  /** We have listened up to here, or another worker has. */
  #confirm(listened: ListeningTime): void {
    if (listened <= this.#confirmed.listened) return;
    const sinceThenMs = Math.max(msBetween(listened, this.now()), 0);
    const { sinceOutage } = this.#options.listening;
    const then = sinceOutage &&
      { ...sinceOutage, listenedMs: sinceOutage.listenedMs - sinceThenMs };
    this.#confirmed = { listened, sinceOutage: then };
  }
}
