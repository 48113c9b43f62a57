import { getLogger } from "@logtape/logtape";
import { messageOf } from "./errors.ts";
import { Throttle } from "./throttle.ts";

const log = getLogger("discovery");

const WARN_EVERY_MS = 600_000;

/** For a loop that may fail at every turn: the function it gives logs only now and then. */
export function retryWarning(what: string): (error: unknown) => void {
  const limit = new Throttle({ windowMs: WARN_EVERY_MS, perKey: 1, total: 1 });
  return (error) => {
    if (limit.allow("")) log.warn(`${what}, retrying: {cause}`, { cause: messageOf(error) });
  };
}
