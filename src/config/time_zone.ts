/** The runtime reads the time zone from the environment alone, and takes an unknown one for UTC. */

import { systemClock } from "../lib/clock.ts";

/** A path is left to the runtime. */
const MAY_BE_UTC = /^:?(\/|(Etc\/)?(UTC|UCT|GMT|Zulu|Universal|Greenwich)[+-]?0?$)/;

/** Gives a warning if the zone is not understood. */
export function useTimeZone(name: string): string[] {
  Deno.env.set("TZ", name);
  if (new Date(systemClock.wall()).getTimezoneOffset() !== 0 || MAY_BE_UTC.test(name)) return [];
  const { timeZone = "UTC" } = Intl.DateTimeFormat().resolvedOptions();
  if (timeZone !== "UTC") return [];
  return [
    `TZ: ${
      JSON.stringify(name)
    } is no known zone, so times are in UTC; use a name such as Europe/Berlin`,
  ];
}
