/** The page's search box: it tries the whole text and, if that finds nothing, its words. */
import { unique } from "../lib/lists.ts";
import { hexDigitsIn } from "../protocol/ids.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { Filter } from "../registry/queries.ts";

/** Each takes time in a large fleet. */
export const MOST_PHRASES = 10;
const FEW = 500;

/**
 * Gives the phrases that have found something. If they find only a few devices, it gives their ids
 * too, so that the page's other questions need no pass over the fleet.
 */
export async function searchBox(
  store: DeviceFinder,
  { phrases, location }: Pick<Filter, "phrases" | "location">,
): Promise<Pick<Filter, "phrases" | "ids">> {
  if (!phrases) return {};
  const tried = async (filter: Filter): Promise<Pick<Filter, "phrases" | "ids">> => {
    const ids = (await store.find({ ...filter, location, limit: FEW + 1 })).map(({ id }) => id);
    return { phrases: filter.phrases, ids: ids.length > FEW ? undefined : ids };
  };
  const words = phrases.length === 1 ? unique(phrases[0].split(/\s+/)) : [];
  if (words.length < 2 || words.length > MOST_PHRASES) return await tried({ phrases });
  // What has the text has its words too, unless it is a MAC with spaces.
  const byWords = await tried({ phrases: words });
  const whole = await tried({ phrases, ids: hexDigitsIn(phrases[0]) ? undefined : byWords.ids });
  return whole.ids?.length === 0 && byWords.ids?.length !== 0 ? byWords : whole;
}
