/** Which devices a person means, read the same way from a command and from a route. */
import { plus, type WallTime } from "../lib/clock.ts";
import { expected } from "../lib/errors.ts";
import { UNSTEADY } from "../liveness/unsteady.ts";
import { STATUS, STATUS_NAMES } from "../protocol/announcement.ts";
import type { DeviceQuery, Filter, Unsteady } from "../registry/queries.ts";
import { type Doubt, DOUBTS, knownUpTo, watchOf } from "./census.ts";
import type { Source } from "./source.ts";

/** What narrows a status, or stands beside it. */
const MARKS = ["expected", "unexpected", "muted", "unsteady"] as const;
type Mark = typeof MARKS[number];

/** All given conditions must hold. */
export interface Selection extends Pick<Filter, "ids" | "phrases" | "location" | "problems"> {
  status?: number | Doubt | Mark;
  unseenForMs?: number;
}

/** A status by name, a doubt or a mark. */
export function parseStatus(text: string): Required<Selection>["status"] {
  const wanted = text.toLowerCase();
  const words = [...DOUBTS, ...MARKS];
  const found = Object.entries(STATUS).find(([name]) => name === wanted);
  return found?.[1] ?? words.find((word) => word === wanted) ??
    expected(`one of ${[...STATUS_NAMES, ...words].join(", ")}`, text);
}

export async function filterFor(source: Source, selection: Selection): Promise<Filter> {
  const { status, unseenForMs, ...plain } = selection;
  const filter = { ...plain, ...await statusFilter(source, status) };
  if (unseenForMs === undefined) return filter;
  // A date alone proves no silence: a worker's clock may be behind, or no worker was running.
  const { wall, listened } = await knownUpTo(source);
  return { ...filter, heardBefore: wall - unseenForMs, countedUpTo: plus(listened, -unseenForMs) };
}

async function statusFilter(source: Source, status: Selection["status"]): Promise<Filter> {
  if (typeof status !== "string") return { status };
  const now = source.clock.wall();
  if (status === "unsteady") return { unsteady: unsteadyAt(now) };
  if (status === "muted") return { mutedAt: now };
  if (status === "expected") return { expectedAt: now };
  if (status === "unexpected") return { status: STATUS.lost, notExpectedAt: now };
  return { [status]: await watchOf(source) };
}

function unsteadyAt(now: WallTime): Unsteady {
  const { losses, withinMs } = UNSTEADY;
  return { losses, from: now - withinMs, to: now + withinMs };
}

/** The query, with what its order needs. */
export async function ranked<Query extends DeviceQuery>(
  source: Source,
  query: Query,
): Promise<Query> {
  if (query.sort !== "status") return query;
  const now = source.clock.wall();
  return { ...query, ranking: { ...await watchOf(source), unsteady: unsteadyAt(now), now } };
}
