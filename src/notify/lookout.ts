/** Says when to look at the fleet again. `devices` is not ours to index, so a look reads it all. */
import { LONGEST_REST_MS } from "../lib/agenda.ts";
import { type Clock, earliest, type Monotonic, plus } from "../lib/clock.ts";

/** Finds what commands, other workers and other programs have done. */
const LOOK_EVERY_MS = LONGEST_REST_MS;
/** After a change of our own. Devices that fall silent together then share a message. */
const GATHER_MS = 2000;

export class Lookout {
  #next: Monotonic;
  #changesSeen = 0;

  constructor(readonly worker: { readonly statusChanges: number }, readonly clock: Clock) {
    this.#next = clock.monotonic();
  }

  get dueAt(): Monotonic {
    if (this.worker.statusChanges !== this.#changesSeen) this.lookWithin(GATHER_MS);
    this.#changesSeen = this.worker.statusChanges;
    return this.#next;
  }

  /** True when a look is due. That look is then taken as made. */
  takeLook(): boolean {
    const now = this.clock.monotonic();
    if (now < this.dueAt) return false;
    this.#next = plus(now, LOOK_EVERY_MS);
    return true;
  }

  lookWithin(ms: number): void {
    this.#next = earliest(this.#next, plus(this.clock.monotonic(), ms));
  }
}
