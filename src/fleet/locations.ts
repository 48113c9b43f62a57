/** The locations, those with most unexpected losses first. */
import { chunks } from "../lib/lists.ts";
import { paced } from "../lib/paced.ts";
import type { Tally } from "../registry/parts/finding.ts";
import type { LocationPosition } from "../registry/queries.ts";
import { locationKey, withoutPadding } from "../registry/records.ts";
import { addToCounts, type Counts, unexpected } from "./census.ts";
import { cursorOf } from "./cursor.ts";
import type { Source } from "./source.ts";

export interface CountedLocation extends LocationPosition, Counts {
  location: string;
}

export interface LocationPage {
  locations: CountedLocation[];
  /** How many there are on all pages. */
  all: number;
  /** How many of those have an unexpected loss, and how many devices that is. */
  troubled: number;
  lost: number;
  /** The cursor of the next page, if there is one. */
  next: string | undefined;
}

export async function locationPage(
  { store, clock }: Pick<Source, "store" | "clock">,
  limit: number,
  after?: LocationPosition,
): Promise<LocationPage> {
  const tallies = await store.tallies({}, { location: true, expectedAt: clock.wall() });
  return await locationsIn(tallies, limit, after);
}

/** From tallies by location. */
export async function locationsIn(
  tallies: Tally[],
  limit: number,
  after?: LocationPosition,
): Promise<LocationPage> {
  const all = new Map<string, CountedLocation>();
  for await (const some of paced(chunks(tallies))) {
    for (const tally of some) {
      const key = locationKey(tally);
      const location = withoutPadding(tally.location);
      const found = all.get(key) ??
        { key, location, lost: 0, expected: 0, counts: new Map() };
      if (location < found.location) found.location = location;
      addToCounts(found, tally);
      found.lost = unexpected(found);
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
  const losses = all.values().map(({ lost }) => lost).filter((lost) => lost > 0).toArray();
  const lost = losses.reduce((sum, count) => sum + count, 0);
  return { locations: first.slice(0, limit), all: all.size, troubled: losses.length, lost, next };
}

function worstFirst(a: LocationPosition, b: LocationPosition): number {
  return b.lost - a.lost || Number(a.key > b.key) - Number(a.key < b.key);
}
