/** Keeps track of the timeouts in force. The shortest sets the pace of all else here. */
import { LONGEST_REST_MS } from "../lib/agenda.ts";
import { type Clock, type Monotonic, msBetween, plus } from "../lib/clock.ts";
import type { LivenessStore, TimeoutRange } from "../registry/parts/liveness.ts";
import { GAP_WITHOUT_TIMEOUT_MS, type LostAfter, usualTimeout } from "./deadline.ts";

/** A command can set a timeout at any moment, so the store is asked again and again. */
const ASK_EVERY_MS = { least: 1000, most: LONGEST_REST_MS };
/** In a large fleet the question is slow. We rest for this many times as long as it took. */
const REST = 200;
const CHECKS_PER_TIMEOUT = 20;

export class Timeouts {
  /** Undefined while no device can be lost. */
  range: TimeoutRange | undefined;
  /** The most that the shortest has been since our start. */
  shortestAtMost = 0;
  #nextAsk: Monotonic;
  /** The chores of one round share an answer. */
  #asking: Promise<void> | undefined;

  constructor(readonly store: LivenessStore, readonly setting: LostAfter, readonly clock: Clock) {
    this.#nextAsk = clock.monotonic();
  }

  /**
   * How often to test the link and to sweep, so that a verdict is late by two of these at most. With
   * only long timeouts, it is still often enough to know when we listened.
   */
  get checkEveryMs(): number {
    return Math.min(this.range?.shortest ?? Infinity, GAP_WITHOUT_TIMEOUT_MS) / CHECKS_PER_TIMEOUT;
  }

  /** Asks the store, unless the caller's next chance, which is so far off, will do. */
  async refresh(nextChanceMs = 0): Promise<void> {
    if (plus(this.clock.monotonic(), nextChanceMs) < this.#nextAsk) return;
    await (this.#asking ??= this.#ask().finally(() => this.#asking = undefined));
  }

  async #ask(): Promise<void> {
    const started = this.clock.monotonic();
    this.range = await this.store.timeoutRange(usualTimeout(this.setting));
    this.shortestAtMost = Math.max(this.shortestAtMost, this.range?.shortest ?? Infinity);
    const restMs = REST * msBetween(started, this.clock.monotonic());
    this.#nextAsk = plus(started, Math.min(ASK_EVERY_MS.least + restMs, ASK_EVERY_MS.most));
  }
}
