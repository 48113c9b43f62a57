/**
 * Brings every tolerated form of a message to the clean form that the schema describes.
 * Whatever cannot be tidied is left as it came, so that the schema can quote it.
 */
import { LIMITS, type List } from "./announcement.ts";
import { parseMac, parseUuid } from "./ids.ts";

type Fields = Record<string, unknown>;

/** Adds to `absent` the lists that are missing or null. */
export function tidy(message: unknown, absent: List[]): unknown {
  if (!isObject(message)) return message;
  const list = (name: List): unknown => {
    const value = field(message, name);
    if (value === undefined || value === null) absent.push(name);
    return components(value ?? []);
  };
  return {
    mac_address: canonical(field(message, "mac_address"), parseMac),
    device: device(field(message, "device")),
    sensors: list("sensors"),
    actors: list("actors"),
  };
}

function device(value: unknown): unknown {
  if (!isObject(value)) return value;
  return {
    id: canonical(field(value, "id"), parseUuid),
    name: text(field(value, "name")),
    description: text(field(value, "description") ?? ""),
    location: text(field(value, "location") ?? ""),
    status_id: code(field(value, "status_id")),
  };
}

function components(value: unknown): unknown {
  // Lua and PHP write an empty list so.
  if (isObject(value) && Object.keys(value).length === 0) return [];
  if (!Array.isArray(value) || value.length > LIMITS.components) return value;
  return value.map((item: unknown) =>
    isObject(item)
      ? {
        id: canonical(field(item, "id"), parseUuid),
        name: text(field(item, "name")),
        type: text(field(item, "type")),
        data_type_id: code(field(item, "data_type_id")),
      }
      : item
  );
}

export function isObject(value: unknown): value is Fields {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** The exact key wins; failing that, the same key in any letter case. */
function field(object: Fields, key: string): unknown {
  const exact = object[key];
  if (exact !== undefined) return exact;
  const other = Object.keys(object).findLast((name) => name.toLowerCase() === key);
  return other === undefined ? undefined : object[other];
}

/** No stored text has one, and Postgres refuses even to look for it. */
export function withoutNuls(value: string): string {
  return value.includes("\0") ? value.replaceAll("\0", "") : value;
}

function canonical(value: unknown, parse: (text: string) => string | undefined): unknown {
  return typeof value === "string" ? parse(withoutNuls(value)) ?? value : value;
}

/** No database holds half a surrogate pair; kept, it would differ on every heartbeat. */
export function text(value: unknown): unknown {
  return typeof value === "string" ? withoutNuls(value).toWellFormed() : value;
}

function code(value: unknown): unknown {
  return typeof value === "string" && /^\d{1,9}$/.test(value) ? Number(value) : value;
}
