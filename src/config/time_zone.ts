/** The runtime reads the time zone from the environment alone, and takes an unknown one for UTC. */

import { systemClock } from "../lib/clock.ts";
import { ownZone } from "../lib/zone.ts";

/** Gives a warning if the zone is not understood. */
export function useTimeZone(name: string): string[] {
  Deno.env.set("TZ", name);
  const isPath = /^:?\//.test(name);
  if (new Date(systemClock.wall()).getTimezoneOffset() !== 0 || isPath || ownZone()) return [];
  const shown = JSON.stringify(name);
  return [`TZ: ${shown} is no known zone, so times are in UTC; use a name such as Europe/Berlin`];
}
