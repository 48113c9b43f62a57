/** The part of the port that finds devices and their history. It changes nothing. */
import type { WallTime } from "../../lib/clock.ts";
import type { Summary } from "../notices.ts";
import type { DeviceQuery, EventKey, EventQuery, SortPosition, Watch } from "../queries.ts";
import type { Beats, Device, HistoryEntry, Notes } from "../records.ts";

/** What to count apart, besides the statuses. Each takes time in a large fleet. */
export interface Grouping {
  location?: boolean;
  /** Whether they have problems, are overdue, and are unwatched. */
  troubles?: Watch;
  /** Whether they are lost, and that is expected at this time. */
  expectedAt?: WallTime;
}

/** How many devices are alike in all of this. Several tallies may be for the same kind. */
export interface Tally {
  status_id: number;
  count: number;
  /** These are empty or false unless they were asked for. */
  location: string;
  hasProblems: boolean;
  overdue: boolean;
  unwatched: boolean;
  expected: boolean;
}

/** With what its timeout depends on. */
export interface Summarised extends Summary, Pick<Beats, "beats"> {
  notes?: Notes;
}

/** Several may be for the same name and location. */
export type Namesakes = Pick<Summary, "name" | "location"> & { count: number };

export interface DeviceFinder {
  find(query: DeviceQuery): Promise<SortPosition[]>;
  /** As {@link find}, but whole, and as of one moment. Not for a query that must read them all. */
  devices(query: DeviceQuery): Promise<Device[]>;
  /** Of those that exist. */
  summaries(ids: string[]): Promise<Map<string, Summarised>>;
  /** In one pass over the devices. */
  tallies(query: Omit<DeviceQuery, "limit">, by?: Grouping): Promise<Tally[]>;
  /** The name and location of each device with one of these names, and how many have both. */
  namesakes(names: string[]): Promise<Namesakes[]>;
  /** Newest first. Devices with no history have no entry. */
  history(ids: string[], only?: "of status"): Promise<Map<string, HistoryEntry[]>>;
  /** The history of the whole fleet, newest first. */
  findEvents(query: EventQuery): Promise<EventKey[]>;
  /** In the order given, without those that have gone since they were found. */
  events(keys: EventKey[]): Promise<HistoryEntry[]>;
}
