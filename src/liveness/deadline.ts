/** When a device is due: the moment at which its silence has lasted its timeout. Pure. */
import type { WallTime } from "../lib/clock.ts";
import { NEVER, type TimeoutNotes } from "../registry/records.ts";
import type { UsualTimeout } from "../registry/store.ts";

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

/** The setting, as a store needs it to narrow down which devices may be due. */
export function usualTimeout(setting: LostAfter): UsualTimeout {
  return setting === "auto" ? { intervals: INTERVALS } : { ms: setting ?? 0 };
}
