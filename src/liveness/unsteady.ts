/** A device that keeps dropping out. Pure. */
import type { WallTime } from "../lib/clock.ts";
import { type HistoryEntry, isOwnLoss } from "../registry/records.ts";

export const UNSTEADY = { losses: 3, withinMs: 86_400_000 };

export function recentLosses(entries: HistoryEntry[], now: WallTime): number {
  const isRecent = ({ time }: HistoryEntry): boolean => Math.abs(now - time) < UNSTEADY.withinMs;
  return entries.filter(isOwnLoss).filter(isRecent).length;
}

export function isUnsteady(entries: HistoryEntry[], now: WallTime): boolean {
  return recentLosses(entries, now) >= UNSTEADY.losses;
}
