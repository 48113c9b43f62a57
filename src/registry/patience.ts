import { plus, systemClock } from "../lib/clock.ts";
import { pause } from "../lib/time.ts";
import { Locked } from "./errors.ts";

const PATIENCE_MS = 8000;
/** Random between these, so that two who want the same rows do not collide again. */
const PAUSE_MS = { least: 10, most: 50 };

/** Tries again for some seconds while rows are locked. For work that nothing else waits behind. */
export async function patiently<T>(work: () => Promise<T>): Promise<T> {
  const giveUp = plus(systemClock.monotonic(), PATIENCE_MS);
  while (true) {
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof Locked) || systemClock.monotonic() > giveUp) throw error;
    }
    await pause(PAUSE_MS.least + Math.random() * (PAUSE_MS.most - PAUSE_MS.least));
  }
}
