/** The one loop for work that a worker does again and again. */
import { getLogger } from "@logtape/logtape";
import type { Clock } from "./clock.ts";
import { type Condition, FAILURES_TO_REPORT } from "./condition.ts";
import { messageOf } from "./errors.ts";
import { Throttle } from "./throttle.ts";
import { backoff } from "./time.ts";

const log = getLogger("discovery");

const WARN_EVERY_MS = 600_000;

export interface Chore {
  /** Completes "cannot …" in the log. */
  readonly what: string;
  readonly everyMs: number;
  /** Does what is due. If it throws, it is tried again, less and less often. */
  tick(): Promise<void> | void;
}

/** Once the signal aborts, it ends after the tick in hand. */
export async function repeat(
  chore: Chore,
  { clock, database }: { clock: Clock; database: Pick<Condition, "up"> },
  signal: AbortSignal,
): Promise<void> {
  const warnings = new Throttle({ windowMs: WARN_EVERY_MS, perKey: 1, total: 1 }, clock);
  let failures = 0;
  while (!signal.aborted) {
    try {
      await chore.tick();
      failures = 0;
    } catch (error) {
      failures++;
      // An outage of the database has been logged as one already.
      const isNews = failures >= FAILURES_TO_REPORT && database.up && !signal.aborted;
      if (isNews && warnings.allow("")) {
        log.warn(`cannot ${chore.what}, retrying: {cause}`, { cause: messageOf(error) });
      }
    }
    await clock.pause(Math.max(chore.everyMs, failures > 0 ? backoff(failures) : 0), signal);
  }
}
