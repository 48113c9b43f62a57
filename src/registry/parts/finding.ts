/** The part of the port that finds devices and their history. It changes nothing. */
import type { Summary } from "../notices.ts";
import type { DeviceQuery, EventKey, EventQuery, Filter, Place, Watch } from "../queries.ts";
import type { Device, HistoryEntry, Notes } from "../records.ts";

/** How many devices are alike in all of this. Several tallies may be for the same kind. */
export interface Tally {
  status_id: number;
  hasProblems: boolean;
  overdue: boolean;
  unwatched: boolean;
  count: number;
}

export interface LocationTally extends Pick<Tally, "status_id" | "count"> {
  location: string;
}

export interface DeviceFinder {
  find(query: DeviceQuery): Promise<Place[]>;
  /** As {@link find}, but whole, and as of one moment. Not for a query that must read them all. */
  devices(query: DeviceQuery): Promise<Device[]>;
  /** Of those that exist. */
  summaries(ids: string[]): Promise<Map<string, Summary & { notes?: Notes }>>;
  /** Number of devices for each status code in use. */
  counts(query?: Omit<DeviceQuery, "limit">): Promise<Map<number, number>>;
  /** In one pass over the devices, since a search is slow. */
  tallies(filter: Filter, watch: Watch): Promise<Tally[]>;
  locationTallies(): Promise<LocationTally[]>;
  /** Newest first. Devices with no history have no entry. */
  history(ids: string[], only?: "of status"): Promise<Map<string, HistoryEntry[]>>;
  /** The history of the whole fleet, newest first. */
  findEvents(query: EventQuery): Promise<EventKey[]>;
  /** In the order given, without those that have gone since they were found. */
  events(keys: EventKey[]): Promise<HistoryEntry[]>;
}
