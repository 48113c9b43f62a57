import { parseCursor, parseSort, parseStatus, searchText } from "../fleet/find.ts";
import { expected, inField } from "../lib/errors.ts";
import type { DeviceQuery } from "../registry/store.ts";

const MOST_DEVICES = 1000;

export type Params = Record<string, string | undefined>;

export class InvalidQuery extends Error {}

/** Empty means unset, as a form sends it. */
export function param<T>(params: Params, name: string, parse: (text: string) => T): T | undefined {
  const text = params[name];
  return text ? inField(name, InvalidQuery, () => parse(text)) : undefined;
}

export function deviceQuery(params: Params, usualLimit: number): DeviceQuery & { limit: number } {
  const read = <T>(name: string, parse: (text: string) => T): T | undefined =>
    param(params, name, parse);
  const like = (form: RegExp, what: string) => (text: string): string =>
    form.test(text) ? text : expected(what);
  const order = read("sort", parseSort);
  const limit = read("limit", like(/^0*[1-9]\d*$/, "a whole number from 1")) ?? usualLimit;
  return {
    ...order,
    status: read("status", parseStatus),
    text: read("q", searchText),
    problems: read("problems", like(/^(true|false)$/, "true or false")) === "true",
    after: read("after", (text) => parseCursor(text, order?.sort)),
    limit: Math.min(Number(limit), MOST_DEVICES),
  };
}
