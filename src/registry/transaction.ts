/** What every part of the port that writes has in common. */
import type { List } from "../protocol/announcement.ts";
import type { HistoryEntry, Loaded, Presence } from "./records.ts";
import type { Referrers, RowIds } from "./referrers.ts";
import type { Writes } from "./writes.ts";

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
  /** Each device's changes of status, newest first. */
  statusChanges(ids: string[]): Promise<Map<string, HistoryEntry[]>>;
  /** To be asked before deleting these rows. Those that nothing refers to stay so until the end. */
  referrers(ids: RowIds): Promise<Referrers>;
  /** The device that owns each of these component ids, for those that exist. */
  owners(ids: Record<List, string[]>): Promise<Owners>;
  /** Throws `Locked` rather than overwrite details that have changed since they were loaded. */
  write(writes: Writes): Promise<void>;
}

export interface Writable<Kind extends Transaction = Transaction> {
  /**
   * All of `work` is durable once this resolves. After a `Refusal` or `Locked` none of it is.
   * After any other error it is one or the other, and running it again is safe.
   */
  transaction<T>(work: (transaction: Kind) => Promise<T>): Promise<T>;
}
