/** A device that keeps dropping out. Pure. */
import type { WallTime } from "../lib/clock.ts";
import type { HistoryEntry } from "../registry/records.ts";

export const UNSTEADY = { losses: 3, withinMs: 86_400_000 };

/** One that a device had together with its location says nothing about the device. */
export function isOwnLoss({ type, changes }: HistoryEntry): boolean {
  return type === "lost" && !changes[0].together;
}

export function recentLosses(entries: HistoryEntry[], now: WallTime): number {
  const isRecent = ({ time }: HistoryEntry): boolean => Math.abs(now - time) < UNSTEADY.withinMs;
  return entries.filter(isOwnLoss).filter(isRecent).length;
}

export function isUnsteady(entries: HistoryEntry[], now: WallTime): boolean {
  return recentLosses(entries, now) >= UNSTEADY.losses;
}
