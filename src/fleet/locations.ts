/** The locations, those with most lost devices first. */
import { chunks } from "../lib/lists.ts";
import { paced } from "../lib/paced.ts";
import { STATUS } from "../protocol/announcement.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { LocationPosition } from "../registry/queries.ts";
import { locationKey } from "../registry/records.ts";
import { addTo } from "./census.ts";
import { cursorOf } from "./cursor.ts";

export interface CountedLocation extends LocationPosition {
  location: string;
  counts: Map<number, number>;
}

export interface LocationPage {
  locations: CountedLocation[];
  /** How many there are on all pages. */
  all: number;
  /** The cursor of the next page, if there is one. */
  next: string | undefined;
}

export async function locationPage(
  store: DeviceFinder,
  limit: number,
  after?: LocationPosition,
): Promise<LocationPage> {
  const all = new Map<string, CountedLocation>();
  for await (const some of paced(chunks(await store.tallies({}, { location: true })))) {
    for (const tally of some) {
      const key = locationKey(tally);
      const found = all.get(key) ??
        { key, location: tally.location, lost: 0, counts: new Map() };
      if (tally.location < found.location) found.location = tally.location;
      if (tally.status_id === STATUS.lost) found.lost += tally.count;
      addTo(found.counts, tally);
      all.set(key, found);
    }
  }
  let first: CountedLocation[] = [];
  for await (const some of paced(chunks([...all.values()]))) {
    const later = some.filter((one) => !after || worstFirst(after, one) < 0);
    first = [...first, ...later].sort(worstFirst).slice(0, limit + 1);
  }
  const last = first.length > limit ? first[limit - 1] : undefined;
  const next = last && cursorOf({ lost: last.lost, key: last.key });
  return { locations: first.slice(0, limit), all: all.size, next };
}

function worstFirst(a: LocationPosition, b: LocationPosition): number {
  return b.lost - a.lost || Number(a.key > b.key) - Number(a.key < b.key);
}
