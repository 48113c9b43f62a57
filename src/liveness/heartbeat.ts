/**
 * Finds out whether a device sends a heartbeat at all. The specification asks only for a message at
 * boot, and a device that sends no more must not be called lost. Pure.
 *
 * One that announces itself at 12:00, 12:05 and 12:10 has shown a heartbeat. One that does so at
 * the desk, in its place five minutes later, and at its next boot a week on, has not.
 */
import { CLOCKS_APART_MS, msBetween, type WallTime } from "../lib/clock.ts";
import type { Moment } from "../registry/queries.ts";
import { type Beats, BEATS_APART_MS, BEATS_TO_SHOW, type Heard } from "../registry/records.ts";

/** With `LOST_AFTER` unset. A device with longer gaps would be lost between its heartbeats. */
export const DEFAULT_TIMEOUT_MS = 15 * 60_000;

/** The time is of no more use, and without it one statement writes many devices. */
export const SHOWN: Beats = { beats: BEATS_TO_SHOW, last_beat: 0 };

export function firstBeat(time: WallTime): Beats {
  return { beats: 1, last_beat: time };
}

/**
 * `before` is the device as of its previous announcement, whether or not that counted. A message
 * that `mayBeRepeat` can break the count, but not raise it.
 */
export function afterBeat(before: Beats & Heard, now: Moment, mayBeRepeat: boolean): Beats {
  const { beats, last_beat, last_seen } = before;
  if (beats === BEATS_TO_SHOW) return SHOWN;
  const gapMs = gapSince(before, now);
  if (!suitsHeartbeat(gapMs)) return firstBeat(now.wall);
  const sinceCountedMs = last_seen - last_beat + (mayBeRepeat ? 0 : gapMs);
  if (sinceCountedMs < BEATS_APART_MS) return { beats, last_beat: now.wall - sinceCountedMs };
  return beats + 1 === BEATS_TO_SHOW ? SHOWN : { beats: beats + 1, last_beat: now.wall };
}

/** Two workers' clocks may be far apart. Where we have listened throughout, we need neither. */
function gapSince({ last_seen, heard_at }: Heard, now: Moment): number {
  const byClock = now.wall - last_seen;
  const isInDoubt = !suitsHeartbeat(byClock) && heard_at > now.unbrokenFrom;
  return isInDoubt ? msBetween(heard_at, now.listened) : byClock;
}

function suitsHeartbeat(gapMs: number): boolean {
  return gapMs >= -CLOCKS_APART_MS && gapMs <= DEFAULT_TIMEOUT_MS;
}
