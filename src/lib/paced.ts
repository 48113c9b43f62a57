import { msSince, systemClock } from "./clock.ts";
import { giveWay } from "./time.ts";

/** Giving way idles for about 2 ms, so a shorter turn would draw the job out by much. */
const JOB_TURN_MS = 25;

/** For a long job in parts. Between two of them it gives way, once it has had a full turn. */
export async function* paced<T>(parts: Iterable<T>): AsyncGenerator<T> {
  let turnBegan = systemClock.monotonic();
  let isFirst = true;
  for (const part of parts) {
    if (!isFirst && msSince(turnBegan, systemClock) > JOB_TURN_MS) {
      await giveWay();
      turnBegan = systemClock.monotonic();
    }
    isFirst = false;
    yield part;
  }
}
