/**
 * A broker may answer a forbidden topic by hanging up, with or without a refusal first. So we note
 * which kind of request it has not answered, and leave out for an hour one that keeps doing that.
 */
import { type Monotonic, msSince, plus, systemClock } from "../../lib/clock.ts";

const STRIKES_TO_LEAVE_OUT = 2;
const HANG_UP_MS = 1000;
export const LEFT_OUT_MS = 3_600_000;

export class HangUps<Kind> {
  readonly #strikes = new Map<Kind, number>();
  readonly #leftOutUntil = new Map<Kind, Monotonic>();
  /** Oldest first. Only the oldest is blamed: the broker never read the others. */
  readonly #unanswered = new Set<Kind>();
  #refused: { kind: Kind; at: Monotonic } | undefined;

  isLeftOut(kind: Kind): boolean {
    const until = this.#leftOutUntil.get(kind);
    return until !== undefined && systemClock.monotonic() < until;
  }

  asked(kind: Kind): void {
    this.#unanswered.add(kind);
  }

  answered(kind: Kind, isRefused: boolean): void {
    this.#unanswered.delete(kind);
    if (isRefused) this.#refused = { kind, at: systemClock.monotonic() };
    else this.#strikes.delete(kind);
  }

  /** For a new connection. */
  reset(): void {
    this.#unanswered.clear();
    this.#refused = undefined;
  }

  /** To be called when the connection has ended. Gives what may have ended it. */
  blame(): Kind | undefined {
    const refused = this.#refused;
    const justRefused = refused && msSince(refused.at, systemClock) < HANG_UP_MS;
    const kind = justRefused ? refused.kind : this.#unanswered.values().next().value;
    this.reset();
    if (kind === undefined) return undefined;
    const strikes = (this.#strikes.get(kind) ?? 0) + 1;
    this.#strikes.set(kind, strikes);
    if (strikes >= STRIKES_TO_LEAVE_OUT) {
      this.#leftOutUntil.set(kind, plus(systemClock.monotonic(), LEFT_OUT_MS));
    }
    return kind;
  }
}
