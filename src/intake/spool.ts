/** Where messages wait on disk, if their senders are answered before the database has them. */
import type { Message } from "./backlog.ts";

/** A message from an earlier run. */
export type Spooled = Pick<Message, "payload" | "size" | "publishedRetained" | "date">;

export interface Spool {
  /** Whether anything is on disk. */
  readonly isInUse: boolean;
  /** What earlier runs have left, oldest first. */
  takeOver(): Iterable<Spooled>;
  /** Once it returns, all of these outlast a power cut. They are all that is unstored, in order. */
  keep(unstored: Set<Message>): void;
  /** Clears the disk, unless one of these is on it. */
  tidy(unstored: Set<Message>): void;
}
