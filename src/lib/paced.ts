import { msSince, systemClock } from "./clock.ts";
import { giveWay, TURN_MS } from "./time.ts";

/** For a long job in parts. Between two of them it gives way, once it has had a full turn. */
export async function* paced<T>(parts: Iterable<T>): AsyncGenerator<T> {
  let turnBegan = systemClock.monotonic();
  let isFirst = true;
  for (const part of parts) {
    if (!isFirst && msSince(turnBegan, systemClock) > TURN_MS) {
      await giveWay();
      turnBegan = systemClock.monotonic();
    }
    isFirst = false;
    yield part;
  }
}
