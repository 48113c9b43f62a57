/** The history of the whole fleet, and the short form of a device that goes with an event. */
import { systemClock, type WallTime } from "../lib/clock.ts";
import { duration } from "../lib/duration.ts";
import { expected } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { paced } from "../lib/paced.ts";
import type { Summary } from "../registry/notices.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { EventKey, EventQuery } from "../registry/queries.ts";
import { EVENT_TYPES, HISTORY_LENGTH, type HistoryEntry } from "../registry/records.ts";
import { type Named, suffixesFor } from "./namesakes.ts";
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
  for await (const some of paced(chunks(keys, SLICE))) {
    const devices = await store.summaries(some.map(({ device_id }) => device_id));
    for (const entry of await store.events(some)) {
      yield eventView(entry, devices.get(entry.device_id));
    }
  }
}

/** Gives what is to follow the name in each of these events. */
export async function suffixesIn(
  store: DeviceFinder,
  events: EventView[],
): Promise<(event: EventView) => string> {
  const deviceOf = ({ device_id: id, name, location, mac_address }: EventView): Named => (
    { id, name: name ?? id, location: location ?? "", mac_address }
  );
  const suffix = await suffixesFor(store, events.map(deviceOf));
  return (event) => suffix(deviceOf(event));
}

export function parseEventType(text: string): HistoryEntry["type"] {
  return EVENT_TYPES.find((type) => type === text.toLowerCase()) ??
    expected(`one of ${EVENT_TYPES.join(", ")}`, text);
}

/**
 * A duration before now, a time of day, or a day with or without a time. With no zone, it is this
 * machine's.
 */
export function parseSince(text: string, now = systemClock.wall()): WallTime {
  const recent = recentTime(text, now);
  if (recent !== undefined) return recent;
  const or = "22:00, yesterday, 2026-01-31 22:00 or 2026-01-31T21:00Z";
  if (!/^\d{4}-/.test(text)) return now - duration(text, `; or a time such as ${or}`);
  const [, day, rest = "00:00"] = /^(\d{4}-\d\d-\d\d)(?:[T ](.+))?$/i.exec(text) ?? [];
  // In a URL, the + before a zone arrives as a space.
  const time = Date.parse(`${day}T${rest.replace(/ (?=\d\d:?\d\d$)/, "+")}`);
  const isRealDay = Number.isFinite(time) && new Date(day).toISOString().startsWith(day);
  return isRealDay ? time : expected(`a time such as ${or}`, text);
}

/** For `today`, `yesterday 22:00`, and a bare `22:00`, which is the last time that it was so. */
function recentTime(text: string, now: WallTime): WallTime | undefined {
  const [found, day, hours = 0, minutes = 0] =
    /^(today|yesterday)? ?(?:([01]?\d|2[0-3]):([0-5]\d))?$/.exec(text.toLowerCase()) ?? [];
  if (!found) return undefined;
  const time = new Date(now);
  time.setHours(Number(hours), Number(minutes), 0, 0);
  if (day === "yesterday" || (!day && time.getTime() > now)) time.setDate(time.getDate() - 1);
  return time.getTime();
}

/** An event, and how many of its device's updates it stands for. */
export type Folded = EventView & { times: number };

/** The latest events, with each device's updates folded into its newest. */
export async function recentEvents(store: DeviceFinder, limit: number): Promise<Folded[]> {
  const updates = await store.findEvents({ type: "updated", limit: limit * HISTORY_LENGTH });
  const byDevice = [...Map.groupBy(updates, ({ device_id }) => device_id).values()].slice(0, limit);
  const times = new Map(byDevice.map((own) => [own[0].device_id, own.length]));
  const keys = byDevice.map(([newest]) => newest);
  for (const type of EVENT_TYPES.filter((type) => type !== "updated")) {
    keys.push(...await store.findEvents({ type, limit }));
  }
  const latest = keys.sort((a, b) => b.time - a.time || b.seq - a.seq).slice(0, limit);
  return await Array.fromAsync(viewsOf(store, latest), (event) => (
    { ...event, times: event.type === "updated" ? times.get(event.device_id) ?? 1 : 1 }
  ));
}
