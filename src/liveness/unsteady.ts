/** A device that keeps dropping out. Pure. */
import type { WallTime } from "../lib/clock.ts";
import type { LossEvent } from "../registry/parts/finding.ts";

export const UNSTEADY = { losses: 3, withinMs: 86_400_000 };

export function recentLosses(events: LossEvent[], now: WallTime): number {
  const isRecent = (time: WallTime): boolean => Math.abs(now - time) < UNSTEADY.withinMs;
  return events.filter(({ type, time }) => type === "lost" && isRecent(time)).length;
}

export function isUnsteady(events: LossEvent[], now: WallTime): boolean {
  return recentLosses(events, now) >= UNSTEADY.losses;
}
