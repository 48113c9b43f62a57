/** The part of the port that opens, checks and closes a database. */
import type { WallTime } from "../../lib/clock.ts";

export interface Upkeep {
  /**
   * Checks the tables and, unless the store is open only to read, migrates them. Gives warnings.
   * Throws `Unusable` when retrying cannot help.
   */
  prepare(): Promise<string[]>;
  /** Instead of {@link prepare}: what would hinder a worker, found without changing anything. */
  examine(): Promise<string[]>;
  /** Reads all of a SQLite file, and throws `Damaged` if it is. A server checks its own. */
  verify(depth: "quick" | "full"): Promise<void>;
  /** The same for two stores only if they are one registry, by whatever address. */
  identity(): Promise<string>;
  /** Shows that the database answers, and gives the time by its own clock. */
  ping(): Promise<WallTime>;
  close(): Promise<void>;
}
