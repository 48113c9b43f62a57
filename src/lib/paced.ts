import { msSince, systemClock } from "./clock.ts";
import { giveWay } from "./time.ts";

/** Giving way idles for about 6 ms, so a shorter turn would draw the job out by much. */
const JOB_TURN_MS = 25;
/** Turns of the event loop from a request's arrival to its answer. */
const TURNS_TO_ANSWER = 3;

/** For a long job, which must not hold up the sockets. */
export class Pacer {
  #turnBegan = systemClock.monotonic();

  constructor(readonly turnMs = JOB_TURN_MS) {}

  /** Once the job has had a full turn. */
  async giveWayIfDue(): Promise<void> {
    if (msSince(this.#turnBegan, systemClock) <= this.turnMs) return;
    for (let turn = 0; turn < TURNS_TO_ANSWER; turn++) await giveWay();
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
