/** The history of the whole fleet, and the short form of a device that goes with an event. */
import { systemClock, type WallTime } from "../lib/clock.ts";
import { duration } from "../lib/duration.ts";
import { expected } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { pause } from "../lib/time.ts";
import { parseUuid } from "../protocol/ids.ts";
import type { Summary } from "../registry/notices.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { EventKey, EventQuery } from "../registry/queries.ts";
import { EVENT_TYPES, type HistoryEntry } from "../registry/records.ts";
import { type HistoryView, historyView } from "./view.ts";

/** An entry can run to hundreds of kilobytes, so only so many are read at a time. */
const SLICE = 25;

export type Names = Pick<Summary, "name" | "location" | "mac_address">;

/** The names are null for a device that another program has deleted. */
export type EventView = HistoryView & { [Field in keyof Names]: string | null };

export function eventView(entry: HistoryEntry, names: Names | undefined): EventView {
  const { name = null, location = null, mac_address = null } = names ?? {};
  return { ...historyView(entry), name, location, mac_address };
}

export interface EventPage {
  events: AsyncGenerator<EventView>;
  /** Where the next page starts; undefined if this is the last. */
  next: EventKey | undefined;
}

export async function eventPage(store: DeviceFinder, query: EventQuery): Promise<EventPage> {
  const { limit } = query;
  const keys = await store.findEvents({ ...query, limit: limit + 1 });
  const next = keys.length > limit ? keys[limit - 1] : undefined;
  return { events: viewsOf(store, keys.slice(0, limit)), next };
}

async function* viewsOf(store: DeviceFinder, keys: EventKey[]): AsyncGenerator<EventView> {
  for (const some of chunks(keys, SLICE)) {
    if (some[0] !== keys[0]) await pause(1);
    const devices = await store.summaries(some.map(({ device_id }) => device_id));
    for (const entry of await store.events(some)) {
      yield eventView(entry, devices.get(entry.device_id));
    }
  }
}

export function eventCursor({ time, device_id, seq }: EventKey): string {
  return `${time}.${device_id}.${seq}`;
}

export function parseEventCursor(text: string): EventKey {
  const [, time, id = "", seq] = /^(\d{1,15})\.([\w-]+)\.(\d{1,15})$/.exec(text) ?? [];
  const device_id = parseUuid(id) ?? expected("the cursor from next");
  return { time: Number(time), device_id, seq: Number(seq) };
}

export function parseEventType(text: string): HistoryEntry["type"] {
  return EVENT_TYPES.find((type) => type === text.toLowerCase()) ??
    expected(`one of ${EVENT_TYPES.join(", ")}`, text);
}

/** A duration before now, or a date with or without a time. With no zone, it is this machine's. */
export function parseSince(text: string, now = systemClock.wall()): WallTime {
  if (!/^\d{4}-/.test(text)) {
    return now - duration(text, "; or a time such as 2026-01-31 22:00");
  }
  const [, day, rest = "00:00"] = /^(\d{4}-\d\d-\d\d)(?:[T ](.+))?$/i.exec(text) ?? [];
  // In a URL, the + before a zone arrives as a space.
  const time = Date.parse(`${day}T${rest.replace(/ (?=\d\d:?\d\d$)/, "+")}`);
  const isRealDay = Number.isFinite(time) && new Date(day).toISOString().startsWith(day);
  return isRealDay ? time : expected("a time such as 2026-01-31 22:00 or 2026-01-31T21:00Z", text);
}
