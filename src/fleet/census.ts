/** How many devices there are of each kind. */
import type { WallTime } from "../lib/clock.ts";
import { usualTimeout } from "../liveness/deadline.ts";
import { listenedAfterCrash, writtenUpToTime } from "../liveness/leases.ts";
import { codeName, STATUS, STATUS_NAMES } from "../protocol/announcement.ts";
import type { DeviceFinder, Tally } from "../registry/parts/finding.ts";
import {
  type DeviceQuery,
  type Filter,
  type Moment,
  NO_UNBROKEN_LISTENING,
  type Watch,
} from "../registry/queries.ts";
import type { Source } from "./source.ts";

/** Devices that are ok, though we cannot vouch for them. */
export const DOUBTS = ["overdue", "unwatched"] as const;
export type Doubt = typeof DOUBTS[number];

export interface Counts {
  /** By status. */
  counts: Map<number, number>;
  /** How many of those that are lost are so as expected. */
  expected: number;
}

export interface Census extends Counts, Record<Doubt, number> {
  withProblems: Map<number, number>;
}

/** A later heartbeat may have been heard and not yet written, so the stored times say no more. */
export async function knownUpTo({ store, clock, known }: Source): Promise<Moment> {
  if (known) return known();
  const leases = await store.leases();
  const lastHeardAt = (await store.lastHeard()).heard_at;
  return {
    wall: writtenUpToTime(leases, clock.wall()),
    // Heartbeats that wait in a worker's memory may be older than the latest that is stored.
    listened: listenedAfterCrash(leases, lastHeardAt),
    unbrokenFrom: NO_UNBROKEN_LISTENING,
  };
}

/**
 * As {@link knownUpTo}, for what cannot be undone. A worker that has not said that it has stopped
 * may be running with its clock behind, so no later time than its own is taken for granted.
 */
export async function surelyKnownUpTo(source: Source): Promise<Moment> {
  const known = await knownUpTo(source);
  const running = (await source.store.leases()).filter(({ until, listened }) =>
    until > listened && until >= known.listened
  );
  return { ...known, wall: Math.min(known.wall, ...running.map(({ writtenAt }) => writtenAt)) };
}

export async function watchOf(source: Source): Promise<Watch> {
  return { usual: usualTimeout(source.lostAfter), at: await knownUpTo(source) };
}

export async function census(source: Source, filter: Filter = {}): Promise<Census> {
  return censusOf(await censusTallies(source, filter));
}

export async function censusTallies(
  source: Source,
  filter: Filter,
  byLocation = false,
): Promise<Tally[]> {
  const by = { troubles: await watchOf(source), expectedAt: source.clock.wall() };
  return await source.store.tallies(filter, { ...by, location: byLocation });
}

export function censusOf(tallies: Tally[]): Census {
  const counted: Census = {
    counts: new Map(),
    expected: 0,
    withProblems: new Map(),
    overdue: 0,
    unwatched: 0,
  };
  for (const tally of tallies) {
    addToCounts(counted, tally);
    if (tally.hasProblems) addTo(counted.withProblems, tally);
    for (const doubt of DOUBTS) if (tally[doubt]) counted[doubt] += tally.count;
  }
  return counted;
}

/** Of the whole fleet. */
export async function countsAt(
  store: Pick<DeviceFinder, "tallies">,
  now: WallTime,
): Promise<Counts> {
  const counted = { counts: new Map(), expected: 0 };
  for (const tally of await store.tallies({}, { expectedAt: now })) addToCounts(counted, tally);
  return counted;
}

export function addToCounts(counted: Counts, tally: Tally): void {
  addTo(counted.counts, tally);
  if (tally.expected) counted.expected += tally.count;
}

/** How many are lost, and trouble. */
export function unexpected({ counts, expected }: Counts): number {
  return (counts.get(STATUS.lost) ?? 0) - expected;
}

/** The number of devices for each status code in use. */
export async function countByStatus(
  store: Pick<DeviceFinder, "tallies">,
  query: DeviceQuery = {},
): Promise<Map<number, number>> {
  const counts = new Map<number, number>();
  for (const tally of await store.tallies(query)) addTo(counts, tally);
  return counts;
}

function addTo(
  counts: Map<number, number>,
  { status_id, count }: Pick<Tally, "status_id" | "count">,
): void {
  counts.set(status_id, (counts.get(status_id) ?? 0) + count);
}

/** Has the four known statuses always, and `unknown` only when some row has another code. */
export function byName(counts: Map<number, number>): Record<string, number> {
  const named = Object.fromEntries<number>(STATUS_NAMES.map((name) => [name, 0]));
  for (const [code, count] of counts) {
    const name = codeName(STATUS, code);
    named[name] = (named[name] ?? 0) + count;
  }
  return named;
}

export function total(counts: Map<number, number>): number {
  return counts.values().reduce((sum, count) => sum + count, 0);
}
