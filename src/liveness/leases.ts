/**
 * A worker that keeps last-seen times in memory says so with a lease in the database, which it
 * renews as it writes them. These functions read the leases of others. Pure.
 */
import type { WallTime } from "../lib/clock.ts";
import type { Lease } from "../registry/writes.ts";

/** Up to when every heartbeat that was heard is in the database. */
export function writtenUpTo(leases: Lease[], now: WallTime): WallTime {
  const running = leases.filter(({ until }) => until >= now);
  return running.reduce((time, { from }) => Math.min(time, from), now);
}

/** The lease that ran out last. Its worker died, perhaps with heartbeats that it never wrote. */
export function lastLapsed(leases: Lease[], now: WallTime): Lease | undefined {
  return leases.filter(({ until }) => until < now).sort((a, b) => a.until - b.until).at(-1);
}

/** Only the last lapse bears on a verdict, and only for as long as the longest timeout. */
export function obsolete(leases: Lease[], now: WallTime, longestTimeoutMs: number): Lease[] {
  const last = lastLapsed(leases, now);
  return leases.filter((lease) => lease.until < (lease === last ? now - longestTimeoutMs : now));
}
