/**
 * Whether a loss is expected: while the device is muted, or while an off-time excuses it. Pure.
 *
 * Say a saw has the off-time 18:00-07:00, and a timeout of 15 minutes.
 *
 *     12:00  If it dies now, it is lost at 12:15. That has no excuse, and is trouble all night.
 *     18:00  It is switched off.
 *     18:15  It is lost. Its last timeout lay in the off-time, so the loss gets an excuse.
 *     07:00  The off-time ends. From now on we count how long we listen.
 *     07:15  If we have listened throughout and not heard it, the excuse ends: it did not wake.
 *
 * An excuse is stored, since only a worker knows how long it has listened. `waking.ts` ends it.
 */
import type { WallTime } from "../lib/clock.ts";
import { STATUS } from "../protocol/announcement.ts";
import { mutedUntil } from "../registry/notes.ts";
import type { Excuse, Notes } from "../registry/records.ts";
import { offTimesAround } from "./off_times.ts";

/** `expected` in `stores/sql/conditions.ts` is the same in SQL. */
export function isExpected(
  { status_id, notes }: { status_id: number; notes?: Notes },
  now: WallTime,
): boolean {
  if (status_id !== STATUS.lost) return false;
  return notes?.excuse !== undefined || mutedUntil(notes, now) !== undefined;
}

/**
 * For a device that is marked lost at that time. An off-time that is no longer than the timeout
 * excuses nothing, or every loss of a daily device would touch one.
 */
export function excuseFor(
  off: string | undefined,
  timeoutMs: number | undefined,
  lostAt: WallTime,
): Excuse | undefined {
  if (timeoutMs === undefined) return undefined;
  const offTime = offTimesAround(off, lostAt).findLast(({ from, to }) =>
    to - from > timeoutMs && from < lostAt && to > lostAt - timeoutMs
  );
  return offTime && { since: lostAt, until: offTime.to };
}

/** Whether its loss is expected, or would be if it were marked lost now. */
export function isSilenceExpected(
  { status_id, notes }: { status_id: number; notes?: Notes },
  timeoutMs: number | undefined,
  now: WallTime,
): boolean {
  const excuse = status_id === STATUS.lost ? notes?.excuse : excuseFor(notes?.off, timeoutMs, now);
  return isExpected({ status_id: STATUS.lost, notes: { ...notes, excuse } }, now);
}
