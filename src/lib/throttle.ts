import { type Clock, type Monotonic, plus, systemClock } from "./clock.ts";

/** A rate limit with a share for each key, so that one noisy device cannot silence the others. */
export class Throttle {
  readonly #used = new Map<string, number>();
  #total = 0;
  #windowEnd: Monotonic | undefined;

  constructor(
    readonly limits: { windowMs: number; perKey: number; total: number },
    readonly clock: Clock = systemClock,
  ) {}

  allow(key: string): boolean {
    const now = this.clock.monotonic();
    if (this.#windowEnd === undefined || now >= this.#windowEnd) {
      this.#windowEnd = plus(now, this.limits.windowMs);
      this.#total = 0;
      this.#used.clear();
    }
    const used = this.#used.get(key) ?? 0;
    if (used >= this.limits.perKey || this.#total >= this.limits.total) return false;
    this.#used.set(key, used + 1);
    this.#total++;
    return true;
  }
}
