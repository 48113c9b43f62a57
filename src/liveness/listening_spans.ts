/** Notes by the clock when this worker has listened, so that the page can show when nobody has. */
import { msBetween, type WallTime } from "../lib/clock.ts";
import type { LivenessStore, LivenessTransaction } from "../registry/parts/liveness.ts";
import { addingSpans, type Span, type SpanChanges } from "../registry/spans.ts";
import type { Writable } from "../registry/transaction.ts";
import { noWrites } from "../registry/writes.ts";
import { GAP_WITHOUT_TIMEOUT_MS } from "./deadline.ts";
import { isOpen } from "./leases.ts";
import type { Timeouts } from "./timeouts.ts";

/** Joins these times of listening to those that are stored. */
export function recordSpans(store: Writable<LivenessTransaction>, added: Span[]): Promise<void> {
  return store.transaction(async (transaction) => {
    const spans = addingSpans(await transaction.spans(), added);
    await transaction.write({ ...noWrites(), spans });
  });
}

export class ListeningSpans {
  /** Oldest first. The last is still growing; the others are not written yet. */
  #spans: Span[] = [];
  /** While the clock is behind this time it is known to be wrong, and nothing is written. */
  #wrongUntil: WallTime = 0;

  constructor(readonly store: LivenessStore, readonly timeouts: Pick<Timeouts, "range">) {}

  get spans(): Span[] {
    return this.#spans;
  }

  /** A gap that no device's strip would show is not worth a row. */
  get #gapMs(): number {
    return Math.min(this.timeouts.range?.shortest ?? Infinity, GAP_WITHOUT_TIMEOUT_MS);
  }

  /** A worker that crashed has listened after its last record, if it has heard a device since. */
  async resume(): Promise<void> {
    const { store } = this;
    const last = (await store.leases()).sort((a, b) => msBetween(b.listened, a.listened)).at(-1);
    if (!last || !isOpen(last)) return;
    const ms = msBetween(last.listened, (await store.lastHeard()).heard_at);
    if (ms <= 0) return;
    await recordSpans(store, [{ from: last.writtenAt, to: last.writtenAt + ms }]);
  }

  /** We were listening at this time. */
  note(time: WallTime): void {
    const last = this.#spans.at(-1);
    const goesOn = last && time >= last.from && time - last.to <= this.#gapMs;
    if (goesOn) last.to = Math.max(last.to, time);
    else this.#spans.push({ from: time, to: time });
  }

  holdUntil(time: WallTime): void {
    this.#wrongUntil = time;
  }

  /** Moves what was noted under a wrong clock, once that has jumped by `ms`. */
  shift(ms: number): void {
    for (const span of this.#spans.filter(({ to }) => to < this.#wrongUntil)) {
      span.from += ms;
      span.to += ms;
    }
  }

  /** Hands `write` what brings the stored spans up to date. */
  async record(write: (changes: (stored: Span[]) => SpanChanges) => Promise<void>): Promise<void> {
    const due = this.#spans.filter(({ to }) => to >= this.#wrongUntil);
    const ended = new Set(due.filter((span) => span !== this.#spans.at(-1)));
    await write((stored) => addingSpans(stored, due, this.#gapMs));
    this.#spans = this.#spans.filter((span) => !ended.has(span));
  }
}
