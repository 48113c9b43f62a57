/** How many devices there are of each kind. */
import { usualTimeout } from "../liveness/deadline.ts";
import { readingAfterCrash, writtenUpToTime } from "../liveness/leases.ts";
import { codeName, STATUS, STATUS_NAMES } from "../protocol/announcement.ts";
import type { Filter, Moment } from "../registry/queries.ts";
import type { Source } from "./source.ts";

/** Devices that are ok, though we cannot vouch for them. */
export const DOUBTS = ["overdue", "unwatched"] as const;
export type Doubt = typeof DOUBTS[number];

export interface Census extends Record<Doubt, number> {
  byStatus: Map<number, number>;
  withProblems: Map<number, number>;
}

/** A later heartbeat may have been heard and not yet written, so the stored times say no more. */
export async function knownUpTo({ store, clock, known }: Source): Promise<Moment> {
  if (known) return known();
  const leases = await store.leases();
  const lastHeardAt = (await store.lastHeard()).heard_at;
  return {
    wall: writtenUpToTime(leases, clock.wall()),
    // Heartbeats that wait in a worker's memory may be older than the devices' greatest reading.
    reading: readingAfterCrash(leases, lastHeardAt),
    exactAfter: Infinity,
  };
}

export async function doubtFilter(source: Source, doubt: Doubt): Promise<Filter> {
  const usual = usualTimeout(source.lostAfter);
  if (doubt === "unwatched") return { unwatched: { usual } };
  return { overdue: { usual, at: await knownUpTo(source) } };
}

export async function census(source: Source, filter: Filter = {}): Promise<Census> {
  const { store } = source;
  const inDoubt = async (doubt: Doubt): Promise<number> =>
    total(await store.counts({ ...filter, ...await doubtFilter(source, doubt) }));
  return {
    byStatus: await store.counts(filter),
    withProblems: await store.counts({ ...filter, problems: true }),
    overdue: await inDoubt("overdue"),
    unwatched: await inDoubt("unwatched"),
  };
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
