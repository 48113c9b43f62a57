/** How to ask a store for devices and for events. */
import type { WallTime } from "../lib/clock.ts";
import type { HistoryEntry, Reading } from "./records.ts";

/** A moment, by both measures of silence. */
export interface Moment {
  wall: WallTime;
  reading: Reading;
  /** We have listened throughout since this reading, so after it the clock has nothing to add. */
  exactAfter: Reading;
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
  /** Its whole location, in any case. */
  location?: string;
  status?: number;
  /** In any case, part of its texts, MAC or id, or of a component's name or type. A whole MAC or
   * id may be in any form that firmware prints. */
  text?: string;
  /** Last heard before this time. A device never heard is not among them. */
  heardBefore?: WallTime;
  /** Only those with a problem, be it only that another device has their MAC. */
  problems?: boolean;
  /** Only those that are ok, and silent for their timeout or longer at this moment. */
  overdue?: { usual: UsualTimeout; at: Moment };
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

/** What makes the timeout of a device that has none of its own. Zero is never. */
export type UsualTimeout = { ms: number } | { intervals: number };
