import { msSince, systemClock } from "./clock.ts";
import { giveWay } from "./time.ts";

/** Giving way idles for about 2 ms, so a shorter turn would draw the job out by much. */
const JOB_TURN_MS = 25;

/** For a long job, which must not hold up the sockets. */
export class Pacer {
  #turnBegan = systemClock.monotonic();

  /** Once the job has had a full turn. */
  async giveWayIfDue(): Promise<void> {
    if (msSince(this.#turnBegan, systemClock) <= JOB_TURN_MS) return;
    await giveWay();
    this.#turnBegan = systemClock.monotonic();
  }
}

/** For a long job in parts. It gives way between two of them. */
export async function* paced<T>(parts: Iterable<T>): AsyncGenerator<T> {
  const pacer = new Pacer();
  for (const part of parts) {
    await pacer.giveWayIfDue();
    yield part;
  }
}
