/** Notes when this worker has listened, so that the page and a message can say when nobody has. */
import { EARLIEST, type Monotonic, msBetween, type WallTime } from "../lib/clock.ts";
import type { LivenessStore } from "../registry/parts/liveness.ts";
import {
  joinSpans,
  type Span,
  type SpanChanges,
  spanChanges,
  withoutEndings,
} from "../registry/spans.ts";
import { noWrites } from "../registry/writes.ts";
import { GAP_WITHOUT_TIMEOUT_MS } from "./deadline.ts";
import { type Gap, GAP_TO_TELL_MS, untoldGaps } from "./gaps.ts";
import { isOpen } from "./leases.ts";
import type { RegistryClock } from "./registry_clock.ts";
import type { Timeouts } from "./timeouts.ts";

/** So soon after a start, a jump is taken for the setting of a clock that has been wrong. */
const CLOCK_IS_SET_WITHIN_MS = 30 * 60_000;
/** Another worker may notice the same outage this much later. */
const NOTICED_WITHIN_MS = 60_000;

export interface ListeningSpansOptions {
  store: LivenessStore;
  registryClock: RegistryClock;
  timeouts: Pick<Timeouts, "range" | "refresh">;
  /** Without a receiver, no gap is kept to be told. */
  notifies: boolean;
}

export class ListeningSpans {
  /** Set if the record should not wait for its usual time. */
  isWriteDue = false;
  readonly #options: ListeningSpansOptions;
  /** Oldest first. The last may still grow; the others are not written yet. */
  #own: Span[] = [];
  /** The latest that was stored at our start. */
  #before: Span | undefined;
  #hasJustJumped = false;
  /** The beginnings of outages that have been told as such, until that is written. */
  #toldOutages: WallTime[] = [];
  /** Until we listen again. That is then written at once, since the next gap is news again. */
  #isInToldOutage = false;
  /** As of our latest record. */
  #mayHaveGap = false;

  constructor(options: ListeningSpansOptions) {
    this.#options = options;
    options.registryClock.onJump = (ms) => this.#followJump(ms);
  }

  /** A gap that no device's strip would show is not worth a row. */
  get #gapMs(): number {
    return Math.min(this.#options.timeouts.range?.shortest ?? Infinity, GAP_WITHOUT_TIMEOUT_MS);
  }

  get #isYoung(): boolean {
    return this.#options.registryClock.ageMs < CLOCK_IS_SET_WITHIN_MS;
  }

  /** To be called before all else, while the leases are as our predecessor left them. */
  async resume(): Promise<void> {
    const { store, registryClock, timeouts } = this.#options;
    await registryClock.read();
    await timeouts.refresh();
    const stored = await store.spans();
    this.#before = joinSpans(stored).at(-1);
    const unrecorded = registryClock.isServer ? [] : await this.#afterLastRecord();
    const all = joinSpans([...stored, ...unrecorded]);
    this.#before = all.at(-1);
    registryClock.recordedUpTo = this.#before?.to ?? 0;
    if (unrecorded.length === 0) return;
    await store.transaction((one) => one.write({ ...noWrites(), spans: spanChanges(stored, all) }));
  }

  /** A worker that crashed has listened after its last record, if it has heard a device since. */
  async #afterLastRecord(): Promise<Span[]> {
    const { store, notifies } = this.#options;
    const last = (await store.leases()).sort((a, b) => msBetween(b.listened, a.listened)).at(-1);
    if (!last || !isOpen(last) || last.writtenAt < EARLIEST) return [];
    const ms = msBetween(last.listened, (await store.lastHeard()).heard_at);
    const ending = notifies ? "crash" : undefined;
    return ms > 0
      ? [{ from: this.#startFor(last.writtenAt), to: last.writtenAt + ms, ending }]
      : [];
  }

  /** We were listening at that time. */
  note(at: Monotonic): void {
    const { registryClock, notifies } = this.#options;
    const time = registryClock.at(at);
    const last = this.#own.at(-1);
    const ending = notifies ? "crash" : undefined;
    if (last && time >= last.from && time - last.to <= this.#gapMs) {
      Object.assign(last, { to: Math.max(last.to, time), ending });
    } else {
      const lastEnd = (last ?? this.#before)?.to ?? time;
      this.isWriteDue ||= time - lastEnd >= GAP_TO_TELL_MS;
      if (last?.ending) last.ending = this.#endingBeforeNewSpan;
      this.#own.push({
        from: this.#startFor(time),
        to: time,
        ending,
        afterJump: this.#hasJustJumped,
      });
    }
    this.isWriteDue ||= this.#isInToldOutage;
    this.#hasJustJumped = this.#isInToldOutage = false;
  }

  /** A short gap since our predecessor is closed now or never, so that no new timeout redraws it. */
  #startFor(time: WallTime): WallTime {
    const end = this.#before?.to ?? time;
    return time > end && time - end <= this.#gapMs ? end : time;
  }

  /** A Pi boots with the time at which it was switched off, and sees the gap only minutes later. */
  get #endingBeforeNewSpan(): Span["ending"] {
    return this.#hasJustJumped && this.#isYoung ? this.#before?.ending : "outage";
  }

  /** The receiver has heard of an outage that began then, so its gap is no news. */
  noteToldOutage(beganAt: WallTime): void {
    this.#toldOutages.push(beganAt);
    this.isWriteDue = this.#isInToldOutage = true;
  }

  /** Hands `write` what brings the stored spans up to date. */
  async record(
    isStopping: boolean,
    write: (changes: (stored: Span[]) => SpanChanges) => Promise<void>,
  ): Promise<void> {
    const { registryClock } = this.#options;
    await registryClock.read();
    const now = registryClock.now();
    const outages = this.#toldOutages.map((time) => time + registryClock.leadMs);
    const endsInToldOutage = ({ to }: Span): boolean =>
      outages.some((began) => to > began - GAP_TO_TELL_MS && to < began + NOTICED_WITHIN_MS);
    const last = this.#own.at(-1);
    if (last?.ending && now - last.to > GAP_WITHOUT_TIMEOUT_MS) last.ending = "outage";
    else if (last?.ending && isStopping) last.ending = "stop";
    const due = this.#own.filter((span) => !this.#waitsForClock(span));
    await write((stored) => {
      // Once another worker has begun to listen, the gap before that may have been told.
      const current = due.filter(({ to }) => !stored.some(({ from }) => from > to && from <= now));
      const all = withoutEndings(joinSpans([...stored, ...current]), endsInToldOutage);
      this.#mayHaveGap = untoldGaps(all, now).length > 0;
      return spanChanges(stored, all);
    });
    this.#own = this.#own.filter((span) => span === last || !due.includes(span));
    this.#toldOutages.splice(0, outages.length);
    this.isWriteDue = this.#toldOutages.length > 0 || this.#own.at(-1) !== last;
  }

  /** Any worker's, as far as they are stored. It asks the database only if there may be some. */
  async untoldGaps(): Promise<Gap[]> {
    if (!this.#mayHaveGap || this.#toldOutages.length > 0) return [];
    const { store, registryClock } = this.#options;
    return untoldGaps(await store.spans(), registryClock.now());
  }

  /** When any worker has listened, by this worker's clock. */
  async all(): Promise<Span[]> {
    const { leadMs } = this.#options.registryClock;
    return [...await this.#options.store.spans(), ...this.#own]
      .map(({ from, to }) => ({ from: from - leadMs, to: to - leadMs }));
  }

  /** What was noted under a clock that is known to be wrong moves with it. */
  #followJump(ms: number): void {
    this.#hasJustJumped = true;
    for (const span of this.#own.filter(({ to }) => this.#options.registryClock.isWrong(to))) {
      Object.assign(span, { from: span.from + ms, to: span.to + ms, afterJump: true });
      this.isWriteDue = true;
    }
  }

  /** Not for ever, since it may be the earlier worker's clock that was wrong. */
  #waitsForClock({ to }: Span): boolean {
    return to < EARLIEST || (this.#isYoung && this.#options.registryClock.isWrong(to));
  }
}
