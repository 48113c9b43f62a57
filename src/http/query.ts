/** Reads the parameters of a URL. */
import { parseDeviceCursor, parseEventCursor } from "../fleet/cursor.ts";
import { parseEventType, parseSince } from "../fleet/events.ts";
import { parseSort, searchText } from "../fleet/find.ts";
import { parseStatus, type Selection } from "../fleet/selection.ts";
import { expected, inField } from "../lib/errors.ts";
import { withoutNuls } from "../protocol/tidy.ts";
import type { DeviceQuery, EventQuery } from "../registry/queries.ts";

const MOST_ON_A_PAGE = 1000;

export type Params = Record<string, string | undefined>;

export class InvalidQuery extends Error {}

/** Empty means unset, as a form sends it. */
export function param<T>(params: Params, name: string, parse: (text: string) => T): T | undefined {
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
    text: param(params, "q", searchText),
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
  return {
    of: param(params, "location", (text) => ({ location: withoutNuls(text) })),
    type: param(params, "type", parseEventType),
    since: param(params, "since", parseSince),
    after: param(params, "after", parseEventCursor),
    limit: limitOf(params, usualLimit),
  };
}
