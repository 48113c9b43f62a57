/** What the registry keeps about notifications. */
import type { ListeningTime, WallTime } from "../lib/clock.ts";

/** Enough of a device to name it in a message. */
export interface Summary {
  id: string;
  name: string;
  location: string;
  status_id: number;
  mac_address: string | null;
  last_seen: WallTime | null;
  /** Older releases did not write it. */
  heard_at?: ListeningTime;
  /** As in its notes. */
  wasQueued?: true;
}

/** A device that the receiver has been told is lost. */
export interface Told {
  /** As it was then, since it may be forgotten before the next message. */
  device: Summary;
  /** False while a message about it may or may not have arrived. */
  certain: boolean;
  /**
   * When a message last named it, by the database's clock, and whether the receiver's last word is
   * that its location is down or the whole fleet silent. Older releases did not write it.
   */
  named?: { at: WallTime; silent?: "location" | "fleet" };
}

export function toldById(all: Told[]): Map<string, Told> {
  return new Map(all.map((one) => [one.device.id, one]));
}

/** What came of a request. After `unknown`, the receiver may or may not have the message. */
export type Outcome = "taken" | "refused" | "unknown";

/** Shared by all workers. It says what has happened; how long to wait follows from the settings. */
export interface NotifierState {
  /** A fingerprint of the address that all of this, and all that was told, is about. */
  receiver?: string;
  /** New with every write, so that a worker can time the state by its own monotonic clock. */
  version?: string;
  /** By the database's clock. */
  writtenAt: WallTime;
  /** Who has the turn to send. Only they may record what came of it. */
  sender?: string;
  /** The request that this state was written after. `gist` stands for what it said. */
  answer?: { outcome: Outcome; retryAfterMs?: number; gist?: string };
  /** Unset once a message has been taken. */
  failure?: {
    cause: string;
    count: number;
    /** How many of those were refused. */
    refused?: number;
    /** From the first of them to the last. */
    spanMs?: number;
  };
  brokerDown?: ToldOutage;
  /** A worker of the share group is away. */
  groupDown?: ToldOutage;
  /** Grows with every write, so that a worker sees if the database has lost some of them. */
  serial?: number;
  /** It has, and the receiver has yet to hear what is lost now. */
  wentBack?: boolean;
}

/** Names the worker that told of an outage. */
export interface ToldOutage {
  clientId: string;
  toldAt: WallTime;
  uncertain?: boolean;
}

/** An older release recorded none. It is then taken to be today's. */
export function isSameReceiver(a: string | undefined, b: string | undefined): boolean {
  return a === undefined || b === undefined || a === b;
}
