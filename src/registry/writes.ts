/** A set of row changes, which a store applies with a fixed number of statements. */
import type { ListeningTime, WallTime } from "../lib/clock.ts";
import { type Component, type Details, type List, LISTS } from "../protocol/announcement.ts";
import type { NotifierState, Told } from "./notices.ts";
import {
  type Beats,
  type Heard,
  type HistoryEntry,
  type Notes,
  type Presence,
  type Stored,
} from "./records.ts";
import type { SpanChanges } from "./spans.ts";

export interface ComponentRow extends Component {
  device_id: string;
}

export interface RowChanges<Row> {
  insert: Row[];
  update: Row[];
  delete: string[];
}

/** A worker's word on its listening. Of all leases, the furthest is the registry's listening time. */
export interface Lease {
  id: string;
  /** All that it heard up to here is written. */
  listened: ListeningTime;
  /** The same moment, by the worker's clock. */
  writtenAt: WallTime;
  /** It writes again before it passes this. Once it has stopped, that is `listened`. */
  until: ListeningTime;
  /** For how long it may keep a last-seen time back, under `LAST_SEEN_EVERY`; else 0. */
  defersMs: number;
  /** It keeps none back of a device whose stored silence is this long. */
  defersBelowMs: number;
}

/** Deletes happen first, then updates, then inserts. No row is updated or inserted twice. */
export interface Writes {
  devices: RowChanges<Details>;
  sensors: RowChanges<ComponentRow>;
  actors: RowChanges<ComponentRow>;
  presence: RowChanges<Presence>;
  /** Replaces all notes on each of these devices. */
  notes: Map<string, Notes | undefined>;
  /** Sets the status and leaves the row's other columns untouched. */
  statuses: Pick<Details, "id" | "status_id">[];
  /** All that a heartbeat writes. */
  seen: (Heard & Beats & { ids: string[] })[];
  /** Sets from when silence counts, for some devices or all that have a later time. */
  counted?: { heard_at: ListeningTime; ids: string[] | "greater" };
  spans: SpanChanges;
  leases: { insert: Lease[]; delete: string[] };
  /** Replaces what the receiver has been told of each of these devices. */
  told: Map<string, Told | undefined>;
  notifier?: NotifierState;
  clientSuffix?: string;
  /** `insert` appends in order and drops each device's oldest; `delete` takes device ids. */
  history: { insert: HistoryEntry[]; delete: string[] };
  /** In this order, gives a device's entries of one time another. */
  redated: { device_id: string; from: WallTime; to: WallTime }[];
}

export function noWrites(): Writes {
  const none = <Row>(): RowChanges<Row> => ({ insert: [], update: [], delete: [] });
  return {
    devices: none(),
    sensors: none(),
    actors: none(),
    presence: none(),
    notes: new Map(),
    statuses: [],
    seen: [],
    leases: { insert: [], delete: [] },
    spans: { insert: [], delete: [] },
    told: new Map(),
    redated: [],
    history: { insert: [], delete: [] },
  };
}

export function addSeen({ seen }: Writes, id: string, heard: Heard & Beats): void {
  const { last_seen, heard_at, beats, last_beat } = heard;
  const same = seen.findLast((one) =>
    one.last_seen === last_seen && one.heard_at === heard_at && one.beats === beats &&
    one.last_beat === last_beat
  );
  if (same) same.ids.push(id);
  else seen.push({ last_seen, heard_at, beats, last_beat, ids: [id] });
}

export type Wanted = { details: Details } & Record<List, Component[]>;

export function sameDetails(a: Details, b: Details): boolean {
  return a.name === b.name && a.description === b.description && a.location === b.location &&
    a.status_id === b.status_id;
}

function sameComponent(a: Component, b: Component): boolean {
  return a.name === b.name && a.type === b.type && a.data_type_id === b.data_type_id;
}

/** A component as it was and as it is to be; one side is missing when it is added or removed. */
export interface ComponentPair {
  id: string;
  old?: Component;
  now?: Component;
}

/** Matches two lists by id and keeps the pairs that differ. */
export function differing(stored: Component[], wanted: Component[]): ComponentPair[] {
  if (stored.length === 0) return wanted.map((now) => ({ id: now.id, now }));
  const left = new Map<string, Component>();
  for (const component of stored) left.set(component.id, component);
  const pairs: ComponentPair[] = [];
  for (const now of wanted) {
    const old = left.get(now.id);
    left.delete(now.id);
    if (!old || !sameComponent(old, now)) pairs.push({ id: now.id, old, now });
  }
  for (const old of left.values()) pairs.push({ id: old.id, old });
  return pairs;
}

/** Adds what turns `stored` into `wanted`. Rows are updated in place: other tables refer to them. */
export function addDifference(writes: Writes, stored: Stored, wanted: Wanted): void {
  const { details } = wanted;
  if (!stored.details) writes.devices.insert.push(details);
  else if (!sameDetails(stored.details, details)) writes.devices.update.push(details);
  for (const list of LISTS) {
    for (const { id, old, now } of differing(stored[list], wanted[list])) {
      if (now) writes[list][old ? "update" : "insert"].push({ device_id: details.id, ...now });
      else writes[list].delete.push(id);
    }
  }
}
