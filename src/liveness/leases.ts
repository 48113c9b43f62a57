/** What the workers' leases say. Pure. */
import type { WallTime } from "../lib/clock.ts";
import type { Reading } from "../registry/records.ts";
import type { Lease } from "../registry/writes.ts";

const FIRST_READING = 1;

function greatest(numbers: number[], least = 0): number {
  return numbers.reduce((a, b) => Math.max(a, b), least);
}

export function greatestReading(leases: Lease[]): Reading {
  return greatest(leases.map(({ reading }) => reading), FIRST_READING);
}

/**
 * Where a worker that is alone goes on from. After a crash the devices' readings are newer than
 * the lease, but the last of that listening is void if its heartbeats were still in memory.
 */
export function readingAfterCrash(leases: Lease[], lastHeardAt: Reading): Reading {
  const defersMs = greatest(leases.map((lease) => lease.defersMs));
  return Math.max(greatestReading(leases), lastHeardAt - defersMs);
}

/** By how much another worker's odometer may be ahead of what it last wrote. */
export function leadMs(others: Lease[], now: Reading): number {
  const running = others.filter(({ until }) => until > now);
  return greatest(running.map(({ until, reading }) => until - reading));
}

/** Up to where every heartbeat that these workers have heard is in the database. */
export function writtenUpTo(others: Lease[], now: Reading): Reading {
  const deferring = others.filter(({ until, defersMs }) => defersMs > 0 && until > now);
  return Math.min(now, ...deferring.map(({ reading }) => reading));
}

/** As {@link writtenUpTo}, by the clock, which is all that a command has. */
export function writtenUpToTime(leases: Lease[], now: WallTime): WallTime {
  const deferring = leases.filter(({ defersMs, writtenAt, until, reading }) =>
    defersMs > 0 && writtenAt + (until - reading) >= now
  );
  return Math.min(now, ...deferring.map(({ writtenAt }) => writtenAt));
}

/** Where the last worker fell silent that may have had heartbeats in memory; 0 if none did. */
export function lastLapse(others: Lease[], now: Reading): Reading {
  const lapsed = others.filter(({ until, defersMs }) => defersMs > 0 && until <= now);
  return greatest(lapsed.map(({ until }) => until));
}

/** The leases that have run out, and bear on no verdict any more. */
export function obsolete(others: Lease[], now: Reading, longestTimeoutMs: number): Lease[] {
  // The last lapse is a break, which matters until the longest timeout has passed since.
  const lapse = lastLapse(others, now);
  const lapseStillMatters = now - lapse < longestTimeoutMs;
  return others.filter(({ until }) => until <= now && !(lapseStillMatters && until === lapse));
}
