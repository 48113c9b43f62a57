/** The storage port. Stores load, lock and write sets of rows; every rule lives outside them. */
import type { WallTime } from "../lib/clock.ts";
import type { List } from "../protocol/announcement.ts";
import type { NotifierState, Summary, Told } from "./notices.ts";
import type { Device, HistoryEntry, Loaded, Presence, TimeoutNotes } from "./records.ts";
import type { Lease, Span, Writes } from "./writes.ts";

/** All given conditions must hold. */
export interface Filter {
  ids?: string[];
  /** The least and the greatest id. */
  idRange?: [string, string];
  mac?: string;
  /** Trailing spaces may be ignored. */
  name?: string;
  /** In lower case: its name, in any case and without the spaces around it. */
  looseName?: string;
  /** In lower case: its whole location, in any case. */
  location?: string;
  status?: number;
  /** In lower case: part of its texts, MAC or id, or of a component's name or type. */
  text?: string;
  /** Last heard before this time. A device never heard is not among them. */
  heardBefore?: WallTime;
  /** Only those with a problem, be it only that another device has their MAC. */
  problems?: boolean;
  /** Only those that are ok, and past their timeout at this time. */
  overdue?: { usual: UsualTimeout; at: WallTime };
  /** Only those that are ok, have been heard, and have no timeout. */
  unwatched?: { usual: UsualTimeout };
  /** Only those that the receiver of notifications has not been told are lost. */
  untold?: boolean;
}

/** Where a device stands in an order. The key is the store's own, and missing in the order of id. */
export interface Place {
  id: string;
  key?: string | number;
}

export const SORTS = ["name", "location", "last_seen"] as const;
export type Sort = typeof SORTS[number];

export interface DeviceQuery extends Filter {
  /** By id if unset, and among equals. Texts ignore case; a device never heard is the oldest. */
  sort?: Sort;
  descending?: boolean;
  after?: Place;
  limit?: number;
}

/** Where an entry stands in the history of the whole fleet, which is in this order of fields. */
export interface EventKey {
  time: WallTime;
  device_id: string;
  seq: number;
}

export interface EventQuery {
  type?: HistoryEntry["type"];
  since?: WallTime;
  after?: EventKey;
  limit: number;
}

export type Sighting = Pick<Presence, "id" | "last_seen">;

/** A device that is ok and has been heard, with all that its timeout depends on. */
export interface Watched extends Sighting {
  notes: TimeoutNotes;
}

/** What makes the timeout of a device that has none of its own. Zero is never. */
export type UsualTimeout = { ms: number } | { intervals: number };

/** In milliseconds. */
export interface TimeoutRange {
  shortest: number;
  longest: number;
}

/** A device whose MAC gives `derivedId`. One never heard has a `last_seen` of 0. */
export type Claim = Sighting & { derivedId: string };

/** From component id to device id. */
export type Owners = Record<List, Map<string, string>>;

export interface Transaction {
  /**
   * Each presence stays locked until the transaction ends, which orders us against other workers
   * and leaves the rows that other programs use free.
   */
  load(ids: string[]): Promise<Loaded>;
  /** Locks as {@link load} does, and reads only the presences that exist. */
  presences(ids: string[]): Promise<Map<string, Presence>>;
  /** For each device that exists, what {@link Store.digestOf} gives for it as it is stored now. */
  digests(ids: string[]): Promise<Map<string, string>>;
  /** The device that owns each of these component ids, for those that exist. */
  owners(ids: Record<List, string[]>): Promise<Owners>;
  /** Locks it, if it exists. */
  notifierState(): Promise<NotifierState | undefined>;
  /** Throws {@link Locked} rather than overwrite details that have changed since they were loaded. */
  write(writes: Writes): Promise<void>;
}

export interface Store {
  /**
   * Checks the tables and, unless the store is open only to read, migrates them. Gives warnings.
   * Throws {@link Unusable} when retrying cannot help.
   */
  prepare(): Promise<string[]>;
  /** Reads all of a SQLite file, and throws {@link Damaged} if it is. A server checks its own. */
  verify(depth: "quick" | "full"): Promise<void>;
  /** The same for two stores only if they are one registry, by whatever address. */
  identity(): Promise<string>;
  /** Instead of {@link prepare}: what would hinder a worker, found without changing anything. */
  examine(): Promise<string[]>;
  /**
   * All of `work` is durable once this resolves. After a {@link Refusal} or {@link Locked} none
   * of it is. After any other error it is one or the other, and running it again is safe.
   */
  transaction<T>(work: (transaction: Transaction) => Promise<T>): Promise<T>;
  find(query: DeviceQuery): Promise<Place[]>;
  /** As {@link find}, but whole, and as of one moment. Not for a query that must read them all. */
  devices(query: DeviceQuery): Promise<Device[]>;
  /** Newest first. Devices with no history have no entry. */
  history(ids: string[]): Promise<Map<string, HistoryEntry[]>>;
  /** The history of the whole fleet, newest first. */
  findEvents(query: EventQuery): Promise<EventKey[]>;
  /** In the order given, without those that have gone since they were found. */
  events(keys: EventKey[]): Promise<HistoryEntry[]>;
  /** Of those that exist. */
  summaries(ids: string[]): Promise<Map<string, Summary>>;
  /** Devices told of as lost that are so no longer, or of which that is not certain. */
  outdated(): Promise<Told[]>;
  notifierState(): Promise<NotifierState | undefined>;
  /** Number of devices for each status code in use. */
  counts(query?: Omit<DeviceQuery, "limit">): Promise<Map<number, number>>;
  /** The devices that have one of these ids, or a MAC that gives one. */
  claims(derivedIds: string[]): Promise<Claim[]>;
  /** Those that have a timeout, and either are past it at `time` or were stamped after `time`. */
  watched(which: "overdue" | "ahead", time: WallTime, usual: UsualTimeout): Promise<Watched[]>;
  /** The timeouts in force; undefined if there is none. */
  timeoutRange(usual: UsualTimeout): Promise<TimeoutRange | undefined>;
  leases(): Promise<Lease[]>;
  /** The record of listening, in no set order. */
  spans(): Promise<Span[]>;
  /** Of its details, notes and components, letter for letter. Some devices have none. */
  digestOf(device: Device): string | undefined;
  /** Shows that the database answers, and gives the time by its own clock. */
  ping(): Promise<WallTime>;
  close(): Promise<void>;
}

/** The database will not take these values. Losing a race for a new key looks the same. */
export class Refusal extends Error {}

/** Someone else is using a row. A store does not wait for it, so that other work can go on. */
export class Locked extends Error {}

/** Never one message's fault, even if other writes succeed: the disk is full, say. */
export class Outage extends Error {}

/** The database's files are corrupt. The message gives the cure. */
export class Damaged extends Outage {}

/** The database is not one this release can work on. */
export class Unusable extends Error {}

/** A store that is open only to read has found no table of devices. */
export class NoRegistry extends Error {}
