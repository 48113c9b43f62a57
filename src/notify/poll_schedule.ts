/** Says when to look at the fleet again. `devices` is not ours to index, so a look reads it all. */
import { LONGEST_REST_MS, type Pace } from "../lib/agenda.ts";
import { type Clock, earliest, type Monotonic, msBetween, plus } from "../lib/clock.ts";

/** After a change of our own. Devices that fall silent together then share a message. */
const GATHER_MS = 2000;

export class PollSchedule {
  #lookedAt: Monotonic | undefined;
  #wantedAt: Monotonic | undefined;

  constructor(readonly pace: Pace, readonly clock: Clock) {}

  get dueAt(): Monotonic | undefined {
    return this.#wantedAt;
  }

  noteStatusChange(): void {
    this.lookWithin(GATHER_MS);
  }

  /** True when a look is due. That look is then taken as made. */
  takeLook(): boolean {
    const { dueAt } = this;
    const now = this.clock.monotonic();
    // The next round would be too late for what commands and other programs have done.
    const isStale = this.#lookedAt === undefined ||
      msBetween(this.#lookedAt, now) + this.pace.restMs > LONGEST_REST_MS;
    if (!isStale && (dueAt === undefined || now < dueAt)) return false;
    this.#lookedAt = now;
    this.#wantedAt = undefined;
    return true;
  }

  lookWithin(ms: number): void {
    this.#wantedAt = earliest(plus(this.clock.monotonic(), ms), this.#wantedAt);
  }
}
