/** A device that keeps dropping out. Pure. */
import type { WallTime } from "../lib/clock.ts";
import type { HistoryEntry } from "../registry/records.ts";

export const UNSTEADY = { losses: 3, withinMs: 86_400_000 };

/** Those that it had together with its location are not its own, and do not count. */
export function recentLosses(entries: HistoryEntry[], now: WallTime): number {
  return entries.filter(({ type, time, changes }) =>
    type === "lost" && !changes[0].together && Math.abs(now - time) < UNSTEADY.withinMs
  ).length;
}

export function isUnsteady(entries: HistoryEntry[], now: WallTime): boolean {
  return recentLosses(entries, now) >= UNSTEADY.losses;
}
