/** The part of the port that stores announcements. */
import type { List } from "../../protocol/announcement.ts";
import type { Presence } from "../records.ts";
import type { Transaction, Writable } from "../transaction.ts";
import type { DeviceFinder } from "./finding.ts";

/** A device whose MAC gives `derivedId`. One never heard has no MAC, and a `last_seen` of 0. */
export type Claim = Pick<Presence, "id" | "last_seen" | "mac_address"> & { derivedId: string };

/** From component id to device id. */
export type Owners = Record<List, Map<string, string>>;

export interface IntakeTransaction extends Transaction {
  /** The device that owns each of these component ids, for those that exist. */
  owners(ids: Record<List, string[]>): Promise<Owners>;
}

export interface IntakeStore extends Writable<IntakeTransaction>, Pick<DeviceFinder, "devices"> {
  /** The devices that have one of these ids, or a MAC that gives one. */
  claims(derivedIds: string[]): Promise<Claim[]>;
}
