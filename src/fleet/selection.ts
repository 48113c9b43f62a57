/** Which devices a person means, read the same way from a command and from a route. */
import { expected } from "../lib/errors.ts";
import { STATUS, STATUS_NAMES } from "../protocol/announcement.ts";
import type { Filter } from "../registry/queries.ts";
import { type Doubt, doubtFilter, DOUBTS, knownUpTo } from "./census.ts";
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
    ...typeof status === "string" ? await doubtFilter(source, status) : { status },
    heardBefore: unseenForMs === undefined
      ? undefined
      : (await knownUpTo(source)).wall - unseenForMs,
  };
}
