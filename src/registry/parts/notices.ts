/** The part of the port that keeps what the receiver of notifications has been told. */
import { type WallTime } from "../../lib/clock.ts";
import type { NotifierState, Told } from "../notices.ts";
import type { Transaction, Writable } from "../transaction.ts";

export interface NoticeTransaction extends Transaction {
  /**
   * Locks it, and must come before a write of it. While there is none, nothing can be locked; of
   * two who then write the first state, the second is refused.
   */
  notifierState(): Promise<NotifierState | undefined>;
}

export interface ToTell {
  id: string;
  isLost: boolean;
  before: Told | undefined;
}

export interface NoticeStore extends Writable<NoticeTransaction> {
  /** Devices told of as lost. Those `outdated` are so no longer, or not told of for certain. */
  told(which: "all" | "outdated"): Promise<Told[]>;
  /** Visits all of them, without holding them all. */
  eachTold(visit: (told: Told) => void): Promise<void>;
  /** Those that are outdated, and the unexpected losses that have not been told. */
  toTell(now: WallTime): Promise<ToTell[]>;
  notifierState(): Promise<NotifierState | undefined>;
}
