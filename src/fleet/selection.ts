/** Which devices a person means, read the same way from a command and from a route. */
import { expected } from "../lib/errors.ts";
import { UNSTEADY } from "../liveness/unsteady.ts";
import { STATUS, STATUS_NAMES } from "../protocol/announcement.ts";
import type { DeviceQuery, Filter } from "../registry/queries.ts";
import { type Doubt, DOUBTS, knownUpTo, watchOf } from "./census.ts";
import type { Source } from "./source.ts";

/** All given conditions must hold. */
export interface Selection extends Pick<Filter, "text" | "location" | "problems"> {
  status?: number | Doubt;
  unseenForMs?: number;
}

/** A status by name or by number, or a doubt. */
export function parseStatus(text: string): number | Doubt {
  const wanted = text.toLowerCase();
  const found = Object.entries(STATUS).find(([name, code]) => [name, `${code}`].includes(wanted));
  return found?.[1] ?? DOUBTS.find((doubt) => doubt === wanted) ??
    expected(`one of ${[...STATUS_NAMES, ...DOUBTS].join(", ")}`, text);
}

export async function filterFor(source: Source, selection: Selection): Promise<Filter> {
  const { status, unseenForMs, ...plain } = selection;
  return {
    ...plain,
    ...typeof status === "string" ? { [status]: await watchOf(source) } : { status },
    heardBefore: unseenForMs === undefined
      ? undefined
      : (await knownUpTo(source)).wall - unseenForMs,
  };
}

/** The query, with what its order needs. */
export async function ranked<Query extends DeviceQuery>(
  source: Source,
  query: Query,
): Promise<Query> {
  if (query.sort !== "status") return query;
  const now = source.clock.wall();
  const { losses, withinMs } = UNSTEADY;
  const unsteady = { losses, from: now - withinMs, to: now + withinMs };
  return { ...query, ranking: { ...await watchOf(source), unsteady } };
}
