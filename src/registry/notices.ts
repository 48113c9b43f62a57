/** What the registry keeps about notifications. */
import type { WallTime } from "../lib/clock.ts";

/** Enough of a device to name it in a message. */
export interface Summary {
  id: string;
  name: string;
  location: string;
  status_id: number;
  mac_address: string | null;
  last_seen: WallTime | null;
}

/** A device that the receiver has been told is lost. */
export interface Told {
  /** As it was then, since it may be forgotten before the next message. */
  device: Summary;
  /** False while a message about it may or may not have arrived. */
  certain: boolean;
}

/** Shared by all workers. Times are by the database's clock. */
export interface NotifierState {
  /** Who last took the turn to send. Only they may record what came of it. */
  holder?: string;
  /** Nobody takes the turn before this: it is a lease, a pause between messages, or a back-off. */
  notBefore: WallTime;
  writtenAt: WallTime;
  /** Unset once a message has been taken. */
  failure?: { cause: string; count: number };
  /** The worker that told of its broker being down, and owes the news that it is back. */
  brokerDown?: { clientId: string; toldAt: WallTime };
}
