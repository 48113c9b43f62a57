/** What the workers' leases say. Pure. */
import {
  earliest,
  latest,
  type ListeningTime,
  listeningTime,
  msBetween,
  plus,
  type WallTime,
} from "../lib/clock.ts";
import type { Lease } from "../registry/writes.ts";
import { TIMEOUTS_WITH_BREAKS } from "./deadline.ts";

const BEGINNING = listeningTime(1);

export function furthestListened(leases: Lease[]): ListeningTime {
  return latest(BEGINNING, ...leases.map(({ listened }) => listened));
}

/** Its worker has not stopped: it is at work, or has crashed. */
export function isOpen({ listened, until }: Lease): boolean {
  return until > listened;
}

/**
 * Where a worker that is alone goes on from. After a crash the devices were heard later than the
 * lease was written, but the last of that listening is void if its heartbeats were still in memory.
 */
export function listenedAfterCrash(leases: Lease[], lastHeardAt: ListeningTime): ListeningTime {
  const defersMs = Math.max(0, ...leases.filter(isOpen).map((lease) => lease.defersMs));
  return latest(furthestListened(leases), plus(lastHeardAt, -defersMs));
}

/** By how much another worker's count may be ahead of what it last wrote. */
export function leadMs(others: Lease[], now: ListeningTime): number {
  const running = others.filter(({ until }) => until > now);
  return Math.max(0, ...running.map(({ listened, until }) => msBetween(listened, until)));
}

/** Of the workers that are at work, and may have heartbeats in memory. */
export function deferring(others: Lease[], now: ListeningTime): Lease[] {
  return others.filter(({ until, defersMs }) => defersMs > 0 && until > now);
}

/** Up to where every heartbeat that these workers have heard is in the database. */
export function writtenUpTo(others: Lease[], now: ListeningTime): ListeningTime {
  return earliest(now, ...deferring(others, now).map(({ listened }) => listened));
}

/** As {@link writtenUpTo}, by the clock, which is all that a command has. */
export function writtenUpToTime(leases: Lease[], now: WallTime): WallTime {
  const running = leases.filter(({ defersMs, writtenAt, listened, until }) =>
    defersMs > 0 && writtenAt + msBetween(listened, until) >= now
  );
  return Math.min(now, ...running.map(({ writtenAt }) => writtenAt));
}

/** Of the workers that have died and may have had heartbeats in memory, the last. */
export function lastLapsed(others: Lease[], now: ListeningTime): Lease | undefined {
  const lapsed = others.filter(({ until, defersMs }) => defersMs > 0 && until <= now);
  return lapsed.sort((a, b) => msBetween(b.until, a.until)).at(-1);
}

/** The leases that have run out, and bear on no verdict any more. */
export function obsolete(others: Lease[], now: ListeningTime, longestTimeoutMs: number): Lease[] {
  const lapsed = lastLapsed(others, now);
  const stillMatters = (lease: Lease): boolean =>
    lease === lapsed && msBetween(lease.until, now) < TIMEOUTS_WITH_BREAKS * longestTimeoutMs;
  return others.filter((lease) => lease.until <= now && !stillMatters(lease));
}
