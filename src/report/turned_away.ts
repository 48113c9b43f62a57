/** The latest clients that the embedded broker has turned away. */
import type { Clock } from "../lib/clock.ts";

const KEPT = 10;

export interface Refused {
  /** Its address. */
  from: string;
  cause: string;
  time: string;
  count: number;
}

export class TurnedAway {
  /** Oldest first. */
  #all: Refused[] = [];

  constructor(readonly clock: Clock) {}

  add(from: string, cause: string): void {
    const earlier = this.#all.find((one) => one.from === from && one.cause === cause);
    const time = new Date(this.clock.wall()).toISOString();
    const latest = { from, cause, time, count: 1 + (earlier?.count ?? 0) };
    this.#all = [...this.#all.filter((one) => one !== earlier), latest].slice(-KEPT);
  }

  newestFirst(): Refused[] {
    return this.#all.toReversed();
  }
}
