/** Keeps the retained `fleet` topic in step with the registry. */
import { Buffer } from "node:buffer";
import { byName, countsAt, unexpected } from "../fleet/census.ts";
import type { Chore } from "../lib/agenda.ts";
import type { Clock, Monotonic, WallTime } from "../lib/clock.ts";
import type { Condition } from "../lib/condition.ts";
import type { FleetPayload, Link } from "../mqtt/link.ts";
import { STATUS } from "../protocol/announcement.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { Filter, SortPosition } from "../registry/queries.ts";
import { type PollSchedule } from "./poll_schedule.ts";
import { listed } from "./news.ts";

const MOST_LOST = 100;
/** Home Assistant keeps no attributes over 16,384 bytes, and adds a few of its own. */
const MOST_BYTES = 16_000;

export function fleetTopic(
  { store, clock, database, link }: {
    store: DeviceFinder;
    clock: Clock;
    database: Condition;
    link: Link;
  },
  polls: PollSchedule,
): Chore {
  return {
    what: "update the fleet topic",
    get dueAt(): Monotonic | undefined {
      return polls.dueAt;
    },
    async tick(): Promise<void> {
      if (database.up && polls.takeLook()) link.publishFleet(await payload(store, clock.wall()));
    },
  };
}

async function payload(store: DeviceFinder, now: WallTime): Promise<FleetPayload> {
  const { counts, expected } = await countsAt(store, now);
  const first = (filter: Filter, count: number): Promise<SortPosition[]> | [] =>
    count > 0 ? store.find({ ...filter, status: STATUS.lost, sort: "name", limit: count }) : [];
  const trouble = await first(
    { notExpectedAt: now },
    Math.min(unexpected({ counts, expected }), MOST_LOST),
  );
  const rest = await first({ expectedAt: now }, Math.min(expected, MOST_LOST - trouble.length));
  const positions = [...trouble, ...rest];
  const ids = positions.map(({ id }) => id);
  const devices = ids.length > 0 ? await store.summaries(ids) : undefined;
  const lost = ids.flatMap((id) => devices?.get(id) ?? []).map((device) => listed(device));
  const listing = (count: number): string =>
    JSON.stringify({ counts: byName(counts), expected, lost: lost.slice(0, count) });
  return (mostBytes) => {
    let count = lost.length;
    while (count > 0 && Buffer.byteLength(listing(count)) > Math.min(mostBytes, MOST_BYTES)) {
      count--;
    }
    return listing(count);
  };
}
