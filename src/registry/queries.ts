/** How to ask a store for devices and for events. */
import { type ListeningTime, listeningTime, type WallTime } from "../lib/clock.ts";
import type { HistoryEntry } from "./records.ts";

/** As {@link Moment.unbrokenFrom}: we are not listening, or do not know since when. */
export const NO_UNBROKEN_LISTENING = listeningTime(Infinity);

/** A moment, by both measures of silence. */
export interface Moment {
  wall: WallTime;
  listened: ListeningTime;
  /**
   * We have listened without a break since then. Of a device heard after it, listening time
   * tells the whole silence. Of one heard before, only the clock knows how long our absence was.
   */
  unbrokenFrom: ListeningTime;
}

/** What it takes to tell whether a device is overdue. */
export interface Watch {
  usual: UsualTimeout;
  at: Moment;
}

/** Lost so often between the two times, counting only losses of its own. */
export interface Unsteady {
  losses: number;
  from: WallTime;
  to: WallTime;
}

/** All given conditions must hold. */
export interface Filter {
  ids?: string[];
  /** The least and the greatest id. */
  idRange?: [string, string];
  mac?: string;
  /** Trailing spaces may be ignored. */
  name?: string;
  /** Its name, in any case and without the spaces around it. */
  looseName?: string;
  /** Its whole location, as far as `locationKey` tells locations apart. */
  location?: string;
  status?: number;
  /**
   * Each of these is, in any case, part of its texts or of a component's name or type. From six hex
   * digits, one may also be the start of its id, or part of its MAC.
   */
  phrases?: string[];
  /** Last heard before this time. A device never heard is not among them. */
  heardBefore?: WallTime;
  /** Not heard after this listening time. One whose silence is not counted yet is among them. */
  countedUpTo?: ListeningTime;
  /** Only those with a problem, be it only that another device has their MAC. */
  problems?: boolean;
  /** Only those that are ok, and silent for their timeout or longer. */
  overdue?: Watch;
  /** Only those that are ok, and have no timeout. */
  unwatched?: { usual: UsualTimeout };
  unsteady?: Unsteady;
  /** Only those that are muted at this time. */
  mutedAt?: WallTime;
  /** Only those that are lost, if that is expected at this time. */
  expectedAt?: WallTime;
  /** Leaves out those. */
  notExpectedAt?: WallTime;
}

/** Where a device stands in an order. The key is the store's own, and missing in the order of id. */
export interface SortPosition {
  id: string;
  key?: string | number;
}

/** Where a location stands among all. Those that differ only in case have one key. */
export interface LocationPosition {
  lost: number;
  key: string;
}

export const SORTS = ["name", "location", "first_seen", "last_seen", "status"] as const;
export type Sort = typeof SORTS[number];

export function isByTime(sort: Sort | undefined): sort is "first_seen" | "last_seen" {
  return sort === "first_seen" || sort === "last_seen";
}

export interface DeviceQuery extends Filter {
  /** By id if unset, and among equals. Texts ignore case; a device never heard is the oldest. */
  sort?: Sort;
  /** For the order of status: lost unexpectedly, overdue, unsteady or with problems, the rest; then by name. */
  ranking?: Watch & { unsteady: Unsteady; now: WallTime };
  descending?: boolean;
  after?: SortPosition;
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
  before?: WallTime;
  /** Only those of the devices that this finds. */
  of?: Pick<Filter, "ids" | "location">;
  after?: EventKey;
  limit: number;
}

/** What makes the timeout of a device that has none of its own. Zero is never. */
export type UsualTimeout = { ms: number; needsHeartbeat?: boolean } | { intervals: number };
