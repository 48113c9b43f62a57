/** The part of the port that opens, checks, copies and closes a database. */
import type { WallTime } from "../../lib/clock.ts";
import type { Told } from "../notices.ts";
import type { DeviceQuery, Filter, SortPosition } from "../queries.ts";
import type { Device, HistoryEntry } from "../records.ts";
import type { Referrers, RowIds } from "../referrers.ts";
import type { Transaction } from "../transaction.ts";
import type { Writes } from "../writes.ts";

/** A device with all that is stored of it. */
export interface DeviceExport extends Device {
  /** Newest first. */
  history: HistoryEntry[];
  told: Told | undefined;
}

export interface UpkeepTransaction extends Transaction {
  /** Locks as {@link Transaction.load} does, and gives those that exist. */
  exports(ids: string[]): Promise<DeviceExport[]>;
  /** Those of these devices that the filter finds, as this transaction sees them. */
  find(filter: Filter & { ids: string[] }): Promise<SortPosition[]>;
}

export interface Upkeep {
  /**
   * Checks the tables and, unless the store is open only to read, migrates them. Gives warnings.
   * Throws `Unusable` when retrying cannot help. `onWait` hears of a migration that takes long.
   */
  prepare(onWait?: (words: string) => void): Promise<string[]>;
  /** Instead of {@link prepare}: what would hinder a worker, found without changing anything. */
  examine(): Promise<string[]>;
  /** A line for each thing that hides from us whether other tables refer to our rows. */
  hiddenReferrers(): Promise<string[]>;
  /** As a transaction's, but it locks nothing. */
  referrers(ids: RowIds): Promise<Referrers>;
  /**
   * Reads all of a SQLite file, and throws `Damaged` if it is; a server checks its own. Also throws
   * if {@link prepare} has done without a table that should be there.
   */
  verify(depth: "quick" | "full"): Promise<void>;
  /** Ends the default client id, so that no two registries share a session. It may be empty. */
  clientSuffix(): Promise<string>;
  /** The same for two stores only if they are one registry, by whatever address. */
  identity(): Promise<string>;
  /** All as of one moment. Not for a query that must read the whole fleet. */
  exports(query: DeviceQuery): Promise<DeviceExport[]>;
  /** Shows the listener each write from now on, whether or not it is committed. */
  watchWrites(listener: ((writes: Writes) => void) | undefined): void;
  /**
   * Shows that the database answers and, unless the store is open only to read, that it takes
   * writes. Gives the time by its own clock. Throws `Unusable` if a newer release has migrated the
   * tables since {@link prepare}.
   */
  ping(): Promise<WallTime>;
  close(): Promise<void>;
}
