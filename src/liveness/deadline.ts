/** When a device is due: the moment at which its silence has lasted its timeout. Pure. */
import { latest, type ListeningTime, msBetween } from "../lib/clock.ts";
import type { Moment, UsualTimeout } from "../registry/queries.ts";
import {
  BEATS_TO_SHOW,
  type Heard,
  NEVER,
  type Stored,
  type TimeoutNotes,
  UNCOUNTED,
} from "../registry/records.ts";
import { DEFAULT_TIMEOUT_MS } from "./heartbeat.ts";

/**
 * The setting: milliseconds, null for never, or by each device's own interval. Unset, the default
 * applies to those that have shown a heartbeat.
 */
export type LostAfter = number | null | "auto" | "unset";

/** A learnt timeout is so many intervals: two heartbeats may go missing, and the third be late. */
export const INTERVALS = 3.4;

/** However long the timeouts are, a longer gap in our listening shows as "no record". */
export const GAP_WITHOUT_TIMEOUT_MS = 15 * 60_000;

/** In milliseconds; undefined if the device is never lost. */
export function timeoutOf(
  { notes, beats = 0 }: { notes?: TimeoutNotes; beats?: number },
  setting: LostAfter,
): number | undefined {
  const { lostAfter: own, rhythm } = notes ?? {};
  if (own !== undefined) return own === NEVER ? undefined : own;
  if (beats === 0) return undefined;
  if (setting === "unset") return beats === BEATS_TO_SHOW ? DEFAULT_TIMEOUT_MS : undefined;
  if (setting !== "auto") return setting ?? undefined;
  return rhythm === undefined ? undefined : rhythm * INTERVALS;
}

/**
 * For how long a device has been silent, as people would say it. Where we have not listened
 * throughout, the clock may know of more silence than was listened to. No verdict rests on this.
 */
export function silenceMs({ last_seen, heard_at }: Heard, at: Moment): number {
  const listenedMs = heard_at === UNCOUNTED ? 0 : Math.max(msBetween(heard_at, at.listened), 0);
  return heard_at > at.unbrokenFrom ? listenedMs : Math.max(listenedMs, at.wall - last_seen);
}

export function timeoutOfStored(
  { notes, presence }: Stored,
  setting: LostAfter,
): number | undefined {
  return timeoutOf({ notes, beats: presence?.beats }, setting);
}

export function isDue(
  timeout: number | undefined,
  { presence, watchedFrom = UNCOUNTED }: Pick<Stored, "presence" | "watchedFrom">,
  at: Moment,
): boolean {
  // Of a device that was never heard, the clock knows no silence.
  const heard = presence ?? { last_seen: at.wall, heard_at: watchedFrom };
  return timeout !== undefined && silenceMs(heard, at) >= timeout;
}

/** A break in our listening may hide one heartbeat, so with breaks we wait for two timeouts. */
export const TIMEOUTS_WITH_BREAKS = 2;

/** What we can say of a device's silence. */
export interface Silence {
  heardAt: ListeningTime;
  /** The end of the latest break in our listening. */
  unbrokenFrom: ListeningTime;
  /** Up to where every heartbeat that was sent is in the database. */
  upTo: ListeningTime;
}

export function isLost(timeout: number, { heardAt, unbrokenFrom, upTo }: Silence): boolean {
  const unbrokenMs = msBetween(latest(heardAt, unbrokenFrom), upTo);
  return unbrokenMs >= timeout || msBetween(heardAt, upTo) >= TIMEOUTS_WITH_BREAKS * timeout;
}

/** The setting, as a store needs it to narrow down which devices may be due. */
export function usualTimeout(setting: LostAfter): UsualTimeout {
  if (setting === "unset") return { ms: DEFAULT_TIMEOUT_MS, needsHeartbeat: true };
  return setting === "auto" ? { intervals: INTERVALS } : { ms: setting ?? 0 };
}
