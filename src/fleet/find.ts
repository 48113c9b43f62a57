/** From what a person types to devices: searches, orders, cursors and names. */
import { Buffer } from "node:buffer";
import { expected } from "../lib/errors.ts";
import { dashed, deviceId, parseMac, parseUuid } from "../protocol/ids.ts";
import type { DeviceQuery, Place, Store } from "../registry/store.ts";

const MOST_CANDIDATES = 20;

/** The message names the candidates. */
export class Ambiguous extends Error {}

/** A whole MAC or id is found in any of the forms that firmware may print. */
export function searchText(typed: string): string | undefined {
  const text = typed.replaceAll("\0", "").trim().toLowerCase();
  return parseMac(text) ?? parseUuid(text) ?? (text || undefined);
}

export function parseSort(text: string): Pick<DeviceQuery, "sort" | "descending"> {
  const [, minus, sort] = /^(-?)(name|last_seen)$/.exec(text) ??
    expected("name, last_seen, -name or -last_seen", text);
  return { sort: sort as DeviceQuery["sort"], descending: minus === "-" };
}

/** It includes the sort key, so that paging goes on rightly when the device has changed or gone. */
export function cursorOf({ id, key }: Place): string {
  return key === undefined ? id : `${id}.${Buffer.from(`${key}`).toString("base64url")}`;
}

export function parseCursor(text: string, sort: DeviceQuery["sort"]): Place {
  const [start, encoded] = text.split(".");
  const id = parseUuid(start);
  const key = encoded === undefined ? undefined : Buffer.from(encoded, "base64url").toString();
  if (!id || !fitsOrder(key, sort)) expected("the cursor from next, with the same sort");
  return { id, key: sort === "last_seen" ? Number(key) : key };
}

function fitsOrder(key: string | undefined, sort: DeviceQuery["sort"]): boolean {
  if (key === undefined) return sort === undefined;
  return sort === "last_seen"
    ? /^-?\d{1,15}$/.test(key)
    : sort !== undefined && !key.includes("\0");
}

/**
 * The id that an id or a MAC means, or with `loosely` also an exact name or the start of an id.
 * No device need have it. Throws {@link Ambiguous}.
 */
export async function resolveId(
  store: Store,
  typed: string,
  loosely = false,
): Promise<string | undefined> {
  const id = parseUuid(typed);
  if (id) return id;
  const mac = parseMac(typed);
  const limit = MOST_CANDIDATES + 1;
  // A device that we never heard has no MAC on record, but its id may derive from it.
  let found = mac ? await store.devices({ mac, limit }) : [];
  if (mac && found.length === 0) found = await store.devices({ ids: [deviceId(mac)] });
  if (loosely && found.length === 0) {
    found = (await store.devices({ name: typed, limit })).filter((d) => d.details.name === typed);
    const digits = /^[\da-f][\da-f-]*$/i.test(typed) && typed.toLowerCase().replaceAll("-", "");
    if (digits && digits.length < 32) {
      const end = (digit: string): string => dashed(digits.padEnd(32, digit));
      found.push(...await store.devices({ idRange: [end("0"), end("f")], limit }));
    }
  }
  const names = new Map(found.map(({ details }) => [details.id, details.name]));
  if (names.size < 2) return found[0]?.details.id ?? (mac && deviceId(mac));
  const all = [...names].map(([id, name]) => `${id} ("${name}")`);
  const listed = all.length > MOST_CANDIDATES
    ? [...all.slice(0, MOST_CANDIDATES), "and more"]
    : all;
  throw new Ambiguous(`several devices match ${typed}; give the id of one: ${listed.join(", ")}`);
}
