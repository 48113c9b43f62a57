/**
 * Counts listening, by the monotonic clock. Each last-seen is written with the reading of that
 * moment, so a device's silence is one subtraction, and no wall clock has a part in it.
 */
import { type Clock, type Monotonic, msSince } from "../lib/clock.ts";
import { type Reading, UNCOUNTED } from "../registry/records.ts";
import type { Listening, Stretch } from "./listening.ts";

export class Odometer {
  /** The greatest reading that is proved, and how far into which stretch it was. */
  #proved: { reading: Reading; stretch?: Stretch } = { reading: UNCOUNTED };

  constructor(readonly listening: Pick<Listening, "stretch">, readonly clock: Clock) {}

  /** Every message sent up to here has been handled. An outage takes us back to it. */
  get confirmed(): Reading {
    return this.#proved.reading;
  }

  /** It takes the listening since the last confirmation on trust. */
  now(): Reading {
    const { stretch } = this.listening;
    const { reading, stretch: then } = this.#proved;
    if (!stretch) return reading;
    const countedMs = then?.since === stretch.since ? then.listenedMs : 0;
    return reading + Math.floor(stretch.listenedMs - countedMs);
  }

  /** For a time since the latest outage. */
  at(time: Monotonic): Reading {
    return this.now() - Math.round(msSince(time, this.clock));
  }

  /** Notes that we have listened up to this reading, or another worker has. */
  confirm(reading: Reading): void {
    if (reading <= this.confirmed) return;
    const { stretch } = this.listening;
    const sinceThenMs = Math.max(this.now() - reading, 0);
    this.#proved = {
      reading,
      stretch: stretch && { ...stretch, listenedMs: stretch.listenedMs - sinceThenMs },
    };
  }
}
