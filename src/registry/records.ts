/** What the registry holds about a device. */
import type { Component, Details } from "../protocol/announcement.ts";

/** How many history entries a store keeps for each device. */
export const HISTORY_LENGTH = 50;

/** What we know of a device from having heard it. Times are milliseconds since 1970. */
export interface Presence {
  id: string;
  mac_address: string;
  first_seen: number;
  last_seen: number;
}

export interface Problem {
  kind: "wrong_id" | "payload" | "rejected" | "shared_id" | "duplicate_mac" | "flapping";
  message: string;
}

export const PINNABLE = ["name", "description", "location"] as const;
export type Pins = Partial<Pick<Details, typeof PINNABLE[number]>>;

/** What we have noted about a device. Most have nothing, and a field that is unset is left out. */
export interface Notes {
  /** A `duplicate_mac` is not among them: it follows from `derivedId`. */
  problems?: Partial<Record<Problem["kind"], string>>;
  /** The id that its MAC gives, if that is not its own. */
  derivedId?: string;
  formerMac?: string;
  /** Rises with each change and falls with each heartbeat. */
  unrest?: number;
  /** The operator's values, and what the device last said in their place. */
  pinned?: Pins;
  announced?: Pins;
  /** The operator's timeout in milliseconds; negative for never. */
  lostAfter?: number;
  /** The learnt interval between its heartbeats, in milliseconds. */
  rhythm?: number;
  /** A gap unlike the rhythm, how often it has come in a row, and when that count last rose. */
  trial?: { gap: number; count: number; at: number };
}

/**
 * All rows stored under one device id. Other programs edit the same tables, so any part may
 * exist without the others. NULL text reads as empty text; components come in no set order.
 */
export interface Stored {
  details?: Details;
  presence?: Presence;
  notes?: Notes;
  sensors: Component[];
  actors: Component[];
}

/** A device that exists. */
export interface Device extends Stored {
  details: Details;
}

export type Values = Record<string, string | number>;

/** `old` is null for something added and `new` for something removed. */
export interface Change {
  kind: "device" | "sensor" | "actor";
  id: string;
  old: Values | null;
  new: Values | null;
}

/** A change of a device, with only the values that differ. */
export function changedValues(id: string, old: Values, now: Values): Change & { new: Values } {
  const keys = Object.keys(now).filter((key) => old[key] !== now[key]);
  const pick = (values: Values): Values => Object.fromEntries(keys.map((k) => [k, values[k]]));
  return { kind: "device", id, old: pick(old), new: pick(now) };
}

export interface HistoryEntry {
  device_id: string;
  time: number;
  type: "created" | "updated" | "lost" | "recovered";
  changes: Change[];
}
