/** The registry as people and programs see it: the same shapes over HTTP, MQTT and the terminal. */
import type { WallTime } from "../lib/clock.ts";
import { unique } from "../lib/lists.ts";
import { paced } from "../lib/paced.ts";
import { isDue, type LostAfter, timeoutOfStored } from "../liveness/deadline.ts";
import { isExpected } from "../liveness/expected.ts";
import { isUnsteady } from "../liveness/unsteady.ts";
import { codeName, type Component, type List, STATUS } from "../protocol/announcement.ts";
import { indexFinder } from "../protocol/id_check.ts";
import { mutedUntil } from "../registry/notes.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { Claim } from "../registry/parts/intake.ts";
import type { Moment, SortPosition } from "../registry/queries.ts";
import {
  type Device,
  HISTORY_LENGTH,
  type HistoryEntry,
  type Notes,
  pinnedFields,
  type Pins,
  type Problem,
} from "../registry/records.ts";
import { knownUpTo } from "./census.ts";
import type { Source } from "./source.ts";

/** How much is read at a time, so that a long list delays no message. */
const SLICE = { least: 2, most: 50, components: 4000 };

/** What a view is made from. */
interface Facts extends Device {
  setting: LostAfter;
  /** In milliseconds; undefined if it is never lost. */
  timeout: number | undefined;
  /** The devices that have its MAC. */
  claims: Claim[];
  /** Up to when every heartbeat is known. */
  asOf: Moment;
  now: WallTime;
  /** Its changes of status. */
  history: HistoryEntry[];
}

/** The fields of the JSON, which are the CSV's columns too. A new one goes last. */
const VIEW = {
  id: ({ details }): string => details.id,
  mac_address: ({ presence }): string | null => presence?.mac_address ?? null,
  name: ({ details }): string => details.name,
  description: ({ details }): string => details.description,
  location: ({ details }): string => details.location,
  status_id: ({ details }): number => details.status_id,
  status: ({ details }): string => codeName(STATUS, details.status_id),
  first_seen: ({ presence }): string | null => isoTime(presence?.first_seen),
  last_seen: ({ presence }): string | null => isoTime(presence?.last_seen),
  sensors: (device): Component[] => inOrder(device, "sensors"),
  actors: (device): Component[] => inOrder(device, "actors"),
  problems: problemsOf,
  pinned: ({ notes }): string[] => pinnedFields(notes),
  lost_after_seconds: ({ timeout }): number | null => timeout ? Math.round(timeout / 1000) : null,
  lost_after_from: timeoutOrigin,
  /** Ok, though past its timeout, because we have not listened throughout. */
  overdue: (facts): boolean => isOk(facts) && isDue(facts.timeout, facts, facts.asOf),
  /** Ok, but with no timeout. */
  unwatched: (facts): boolean => isOk(facts) && facts.timeout === undefined,
  muted_until: ({ notes, now }): string | null => isoTime(mutedUntil(notes, now)),
  unsteady: ({ history, now }): boolean => isUnsteady(history, now),
  /** What the device last said in the fields that are pinned. */
  announced: ({ notes }): Pins => ({ ...notes?.announced }),
  off: ({ notes }): string | null => notes?.off ?? null,
  expected: ({ details, notes, now }): boolean => isExpected({ ...details, notes }, now),
  /** Its last message came from the broker's queue, and is older than `last_seen`. */
  seen_while_away: ({ notes }): boolean => notes?.wasQueued ?? false,
} satisfies Record<string, (facts: Facts) => unknown>;

export type DeviceView = { [Name in keyof typeof VIEW]: ReturnType<typeof VIEW[Name]> };

export const VIEW_FIELDS = Object.keys(VIEW) as (keyof DeviceView)[];

export type HistoryView = Omit<HistoryEntry, "time"> & { time: string };

/** In the order given, without those that do not exist. */
export async function* viewsOf(
  source: Source,
  positions: SortPosition[],
): AsyncGenerator<DeviceView> {
  const { store } = source;
  let asOf = await knownUpTo(source);
  let size = SLICE.least;
  function* slices(): Generator<SortPosition[]> {
    for (let at = 0; at < positions.length;) yield positions.slice(at, at += size);
  }
  for await (const slice of paced(slices())) {
    const ids = slice.map(({ id }) => id);
    const devices = await store.devices({ ids });
    const claims = await store.claims(unique(devices.map(derivedId)));
    const histories = await store.history(ids, "of status");
    // A sweep may just have begun to count them.
    asOf = source.known?.() ?? asOf;
    for (const device of ids.flatMap((id) => devices.find((d) => d.details.id === id) ?? [])) {
      const sameMac = claims.filter((claim) => claim.derivedId === derivedId(device));
      yield deviceView(device, source, {
        claims: sameMac,
        history: histories.get(device.details.id) ?? [],
        asOf,
      });
    }
    const largest = Math.max(1, ...devices.map((d) => d.sensors.length + d.actors.length));
    size = Math.min(Math.ceil(SLICE.components / largest), SLICE.most);
  }
}

export async function findDevice(source: Source, id?: string): Promise<DeviceView | undefined> {
  return (await Array.fromAsync(viewsOf(source, id ? [{ id }] : [])))[0];
}

/** Its latest entries, and whether it has more. */
export async function findHistory(
  store: DeviceFinder,
  id: string,
): Promise<{ history: HistoryView[]; isCut: boolean }> {
  const all = (await store.history([id])).get(id) ?? [];
  return {
    history: all.slice(0, HISTORY_LENGTH).map(historyView),
    isCut: all.length > HISTORY_LENGTH,
  };
}

export function historyView({ type, time, device_id, changes }: HistoryEntry): HistoryView {
  return { type, time: new Date(time).toISOString(), device_id, changes };
}

function derivedId({ details, notes }: Device): string {
  return notes?.derivedId ?? details.id;
}

/** Worked out on reading, since which was heard last can change with every heartbeat. */
function duplicate({ details: { id }, presence, claims }: Facts): Notes["problems"] {
  // A device that has changed its MAC no longer has the one that its id is derived from.
  const mac = presence?.mac_address;
  const withThisMac = claims.filter(({ mac_address }) =>
    !mac || !mac_address || mac_address === mac
  );
  const [latest, second] = withThisMac.sort((a, b) => b.last_seen - a.last_seen);
  if (!second) return {};
  const other = latest.id === id ? second.id : latest.id;
  const cure = second.id === second.derivedId && !latest.keepsOldIds
    ? `give it the ids of ${second.id} again, and then forget ${latest.id}`
    : `forget ${second.id}`;
  return {
    duplicate_mac: `device ${other} has this MAC too, and ${latest.id} was heard last; ` +
      `if they are one board, ${cure}, and if not, give each its own MAC`,
  };
}

function problemsOf(facts: Facts): Problem[] {
  return Object.entries({ ...facts.notes?.problems, ...duplicate(facts) })
    .map(([kind, message]) => ({ kind, message }) as Problem);
}

function deviceView(
  device: Device,
  source: Source,
  more: Pick<Facts, "claims" | "history" | "asOf">,
): DeviceView {
  const { lostAfter: setting, clock, fresh } = source;
  const presence = device.presence && (fresh?.(device.presence) ?? device.presence);
  const timeout = timeoutOfStored({ ...device, presence }, setting);
  const facts = { ...device, presence, setting, timeout, now: clock.wall(), ...more };
  return Object.fromEntries(VIEW_FIELDS.map((name) => [name, VIEW[name](facts)])) as DeviceView;
}

function isoTime(time: WallTime | undefined): string | null {
  return time === undefined ? null : new Date(time).toISOString();
}

function isOk({ details }: Facts): boolean {
  return details.status_id === STATUS.ok;
}

function timeoutOrigin({ notes, setting }: Facts): "device" | "rhythm" | "setting" {
  if (notes?.lostAfter !== undefined) return "device";
  return setting === "auto" ? "rhythm" : "setting";
}

/** The tables hold no position, but a derived id gives its index away. Others follow by name. */
function inOrder(device: Device, list: List): Component[] {
  const { details, notes, [list]: components } = device;
  if (components.length < 2) return components;
  // Searching all indices takes milliseconds, in vain where the ids are known to be wrong.
  const indexOf = indexFinder(
    details.id,
    list,
    notes?.problems?.wrong_id ? components.length : undefined,
  );
  return components.map((component) => ({ component, index: indexOf(component.id) ?? Infinity }))
    .sort((a, b) =>
      a.index - b.index || a.component.name.localeCompare(b.component.name, "en", { numeric: true })
    ).map(({ component }) => component);
}
