/** When a device is due: the moment at which its silence has lasted its timeout. Pure. */
import type { WallTime } from "../lib/clock.ts";
import type { UsualTimeout } from "../registry/queries.ts";
import { NEVER, type TimeoutNotes } from "../registry/records.ts";

/** The setting: milliseconds, null for never, or by each device's own interval. */
export type LostAfter = number | null | "auto";

/** A learnt timeout is so many intervals: two heartbeats may go missing, and the third be late. */
export const INTERVALS = 3.4;

/** In milliseconds; undefined if the device is never lost. */
export function timeoutOf(notes: TimeoutNotes | undefined, setting: LostAfter): number | undefined {
  const { lostAfter: own, rhythm } = notes ?? {};
  if (own !== undefined) return own === NEVER ? undefined : own;
  if (setting !== "auto") return setting ?? undefined;
  return rhythm === undefined ? undefined : rhythm * INTERVALS;
}

/** Whether a device that has been silent from one time to the other is past its timeout. */
export function isDue(timeout: number | undefined, silentFrom: WallTime, to: WallTime): boolean {
  return timeout !== undefined && to - silentFrom >= timeout;
}

/** A break in our listening may hide one heartbeat, so with breaks we wait for two timeouts. */
export const TIMEOUTS_WITH_BREAKS = 2;

/** What we can say of a device's silence. */
export interface Silence {
  /** Its last-seen, or the end of the latest break in our listening if that is later. */
  unbrokenFrom: WallTime;
  /** Up to when every heartbeat that was sent is in the database. */
  upTo: WallTime;
  /** For how long we have listened in all, from its last-seen up to then. */
  listenedMs: number;
}

export function isLost(timeout: number, { unbrokenFrom, upTo, listenedMs }: Silence): boolean {
  return isDue(timeout, unbrokenFrom, upTo) || listenedMs >= TIMEOUTS_WITH_BREAKS * timeout;
}

/** The setting, as a store needs it to narrow down which devices may be due. */
export function usualTimeout(setting: LostAfter): UsualTimeout {
  return setting === "auto" ? { intervals: INTERVALS } : { ms: setting ?? 0 };
}
