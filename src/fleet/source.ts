import type { WallTime } from "../lib/clock.ts";
import type { LostAfter } from "../liveness/deadline.ts";
import type { Presence } from "../registry/records.ts";
import type { Store } from "../registry/store.ts";

/** The registry as a command or a worker sees it. Only a worker has the optional parts. */
export interface Source {
  store: Store;
  lostAfter: LostAfter;
  /** Adds a last-seen time that the worker has not written yet. */
  fresh?(presence: Presence): Presence;
  /** Up to when every heartbeat is in the store. A command goes by the workers' leases. */
  writtenUpTo?(): Promise<WallTime>;
}
