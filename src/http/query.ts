/** Reads the parameters of a URL. */
import type { Context as Exchange } from "hono";
import { parseDeviceCursor, parseEventCursor } from "../fleet/cursor.ts";
import { parseEventType, parseSince } from "../fleet/events.ts";
import { parseSort, searchText } from "../fleet/find.ts";
import { MOST_PHRASES } from "../fleet/search.ts";
import { parseStatus, type Selection } from "../fleet/selection.ts";
import { expected, inField } from "../lib/errors.ts";
import { parseUuid } from "../protocol/ids.ts";
import { withoutNuls } from "../protocol/tidy.ts";
import type { DeviceQuery, EventQuery } from "../registry/queries.ts";

const MOST_ON_A_PAGE = 1000;

type Name =
  | "after"
  | "back"
  | "device"
  | "done"
  | "format"
  | "history"
  | "limit"
  | "location"
  | "locations"
  | "login"
  | "problems"
  | "rejections"
  | "since"
  | "sort"
  | "status"
  | "type"
  | "with_readings";

/** `q` may be given several times. */
export type Params = { [One in Name]?: string } & { q?: string[] };

/** As a `location`, since an empty one means all. */
export const NO_LOCATION = " ";

export function paramsOf({ req }: Exchange): Params {
  const phrases = req.queries("q")?.flatMap((typed) => searchText(typed) ?? []) ?? [];
  if (phrases.length > MOST_PHRASES) throw new InvalidQuery(`q: expected at most ${MOST_PHRASES}`);
  return { ...req.query(), q: phrases.length > 0 ? phrases : undefined };
}

export class InvalidQuery extends Error {}

/** Empty means unset, as a form sends it. */
export function param<T>(params: Params, name: Name, parse: (text: string) => T): T | undefined {
  const text = params[name];
  return text ? inField(name, InvalidQuery, () => parse(text)) : undefined;
}

export function limitOf(params: Params, usual: number): number {
  const parse = (text: string): number =>
    /^0*[1-9]\d*$/.test(text) ? Number(text) : expected("a whole number from 1");
  return Math.min(param(params, "limit", parse) ?? usual, MOST_ON_A_PAGE);
}

export function selectionOf(params: Params): Selection {
  const flag = (text: string): boolean =>
    /^(true|false)$/.test(text) ? text === "true" : expected("true or false");
  return {
    status: param(params, "status", parseStatus),
    phrases: params.q,
    location: param(params, "location", withoutNuls),
    problems: param(params, "problems", flag),
  };
}

export type Paging = Pick<DeviceQuery, "sort" | "descending" | "after"> & { limit: number };

export function pagingOf(params: Params, usualLimit: number): Paging {
  const order = param(params, "sort", parseSort);
  const after = param(params, "after", (text) => parseDeviceCursor(text, order?.sort));
  return { ...order, after, limit: limitOf(params, usualLimit) };
}

export function eventQueryOf(params: Params, usualLimit: number): EventQuery {
  const location = param(params, "location", withoutNuls);
  const ids = param(params, "device", (text) => [parseUuid(text) ?? expected("a device's id")]);
  return {
    of: ids || location !== undefined ? { ids, location } : undefined,
    type: param(params, "type", parseEventType),
    since: param(params, "since", parseSince),
    after: param(params, "after", parseEventCursor),
    limit: limitOf(params, usualLimit),
  };
}
