/**
 * Finds out whether a device sends a heartbeat at all. The specification asks only for a message at
 * boot, and a device that sends no more must not be called lost. Pure.
 *
 * One that announces itself at 12:00, 12:05 and 12:10 has shown a heartbeat. One that does so at
 * the desk, in its place five minutes later, and at its next boot a week on, has not.
 */
import type { WallTime } from "../lib/clock.ts";
import { type Beats, BEATS_APART_MS, BEATS_TO_SHOW } from "../registry/records.ts";

/** With `LOST_AFTER` unset. A device with longer gaps would be lost between its heartbeats. */
export const DEFAULT_TIMEOUT_MS = 15 * 60_000;

/** The time is of no more use, and without it one statement writes many devices. */
export const SHOWN: Beats = { beats: BEATS_TO_SHOW, last_beat: 0 };

export function firstBeat(time: WallTime): Beats {
  return { beats: 1, last_beat: time };
}

/** `lastSeen` is the time of the announcement before this one, whether or not that counted. */
export function afterBeat({ beats, last_beat }: Beats, lastSeen: WallTime, time: WallTime): Beats {
  if (beats === BEATS_TO_SHOW) return SHOWN;
  const clockWentBack = time < last_beat;
  if (clockWentBack || time - lastSeen > DEFAULT_TIMEOUT_MS) return firstBeat(time);
  if (time - last_beat < BEATS_APART_MS) return { beats, last_beat };
  return beats + 1 === BEATS_TO_SHOW ? SHOWN : { beats: beats + 1, last_beat: time };
}
