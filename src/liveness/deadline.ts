/** When a device is due: the moment at which its silence has lasted its timeout. Pure. */
import type { Moment, UsualTimeout } from "../registry/queries.ts";
import {
  type Heard,
  NEVER,
  type Reading,
  type TimeoutNotes,
  UNCOUNTED,
} from "../registry/records.ts";

/** The setting: milliseconds, null for never, or by each device's own interval. */
export type LostAfter = number | null | "auto";

/** A learnt timeout is so many intervals: two heartbeats may go missing, and the third be late. */
export const INTERVALS = 3.4;

/** For a device with no timeout, a longer gap in our listening shows as "no record". */
export const GAP_WITHOUT_TIMEOUT_MS = 15 * 60_000;

/** In milliseconds; undefined if the device is never lost. */
export function timeoutOf(notes: TimeoutNotes | undefined, setting: LostAfter): number | undefined {
  const { lostAfter: own, rhythm } = notes ?? {};
  if (own !== undefined) return own === NEVER ? undefined : own;
  if (setting !== "auto") return setting ?? undefined;
  return rhythm === undefined ? undefined : rhythm * INTERVALS;
}

/**
 * For how long a device has been silent, as people would say it. Where we have not listened
 * throughout, the clock may know of more silence than the odometer. No verdict rests on this.
 */
export function silenceMs({ last_seen, heard_at }: Heard, at: Moment): number {
  const listenedMs = heard_at === UNCOUNTED ? 0 : Math.max(at.reading - heard_at, 0);
  return heard_at > at.unbrokenFrom ? listenedMs : Math.max(listenedMs, at.wall - last_seen);
}

export function isDue(timeout: number | undefined, heard: Heard, at: Moment): boolean {
  return timeout !== undefined && silenceMs(heard, at) >= timeout;
}

/** A break in our listening may hide one heartbeat, so with breaks we wait for two timeouts. */
export const TIMEOUTS_WITH_BREAKS = 2;

/** What we can say of a device's silence. */
export interface Silence {
  heardAt: Reading;
  /** The end of the latest break in our listening. */
  unbrokenFrom: Reading;
  /** Up to where every heartbeat that was sent is in the database. */
  upTo: Reading;
}

export function isLost(timeout: number, { heardAt, unbrokenFrom, upTo }: Silence): boolean {
  const unbrokenMs = upTo - Math.max(heardAt, unbrokenFrom);
  return unbrokenMs >= timeout || upTo - heardAt >= TIMEOUTS_WITH_BREAKS * timeout;
}

/** The setting, as a store needs it to narrow down which devices may be due. */
export function usualTimeout(setting: LostAfter): UsualTimeout {
  return setting === "auto" ? { intervals: INTERVALS } : { ms: setting ?? 0 };
}
