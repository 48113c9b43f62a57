/** The part of the port that stores announcements. */
import type { Presence } from "../records.ts";
import type { Writable } from "../transaction.ts";
import type { DeviceFinder } from "./finding.ts";

/** A device whose MAC gives `derivedId`. One never heard has no MAC, and a `last_seen` of 0. */
export type Claim = Pick<Presence, "id" | "last_seen" | "mac_address"> & {
  derivedId: string;
  /** Its board has replaced another, and is right to keep that one's ids. */
  keepsOldIds: boolean;
};

export interface IntakeStore extends Writable, Pick<DeviceFinder, "devices"> {
  /** The devices that have one of these ids, or a MAC that gives one. */
  claims(derivedIds: string[]): Promise<Claim[]>;
}
