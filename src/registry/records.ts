/** What the registry holds about a device. */
import { type ListeningTime, listeningTime, type WallTime } from "../lib/clock.ts";
import type { Component, Details, List } from "../protocol/announcement.ts";

/** A store keeps so many of each device's changes of status, and as many of its other entries. */
export const HISTORY_LENGTH = 50;

/** In place of a listening time that is not known. Silence then counts from the next sweep. */
export const UNCOUNTED = listeningTime(0);

/** When a device was last heard: by the clock for people, and in listening time for verdicts. */
export interface Heard {
  last_seen: WallTime;
  heard_at: ListeningTime;
}

/** So many announcements show a heartbeat, if each comes this long after the last that counted. */
export const BEATS_TO_SHOW = 3;
export const BEATS_APART_MS = 60_000;

/** How far a device is in showing a heartbeat. */
export interface Beats {
  /** Up to {@link BEATS_TO_SHOW}, where it stays. Only a device that was never heard has 0. */
  beats: number;
  /** When the count last rose. */
  last_beat: WallTime;
}

/** What we know of a device from having heard it. */
export interface Presence extends Heard, Beats {
  id: string;
  mac_address: string;
  first_seen: WallTime;
}

/** The row that holds {@link Stored.watchedFrom}. It reads back as no presence. */
export function neverHeard(id: string, heard_at: ListeningTime): Presence {
  return { id, mac_address: "", first_seen: 0, last_seen: 0, heard_at, beats: 0, last_beat: 0 };
}

export interface Problem {
  kind:
    | "wrong_id"
    | "payload"
    | "rejected"
    | "shared_id"
    | "duplicate_mac"
    | "flapping"
    | "missing_component";
  message: string;
}

export const PINNABLE = ["name", "description", "location"] as const;
export type Pins = Partial<Pick<Details, typeof PINNABLE[number]>>;

export type Problems = Partial<Record<Problem["kind"], string>>;

/** A component that is no longer announced, and the tables of others that it stays for. */
export interface Kept {
  list: List;
  id: string;
  tables: string[];
}

/** What is wrong with a device, and what we remember in order to find that out. */
export interface ProblemNotes {
  /** A `duplicate_mac` is not among them: it follows from `derivedId`. */
  problems?: Problems;
  /** The id that its MAC gives, if that is not its own. */
  derivedId?: string;
  formerMac?: string;
  kept?: Kept[];
  /** Its last retained message; whether we saw it published; and if an unretained one has followed. */
  retained?: { hash: string; wasLive?: boolean; isOutdated?: boolean };
  /** The MAC that its ids are derived from, if the board that had it has been replaced. */
  originalMac?: string;
  /** Its flap score, which rises with each change and falls with each heartbeat. */
  unrest?: number;
}

export interface PinNotes {
  /** The operator's values. */
  pinned?: Pins;
  /** What the device last said in their place. */
  announced?: Pins;
}

export function pinnedFields(notes: PinNotes | undefined): (keyof Pins)[] {
  return PINNABLE.filter((field) => notes?.pinned?.[field] !== undefined);
}

/** As a device's own timeout: it is never lost. */
export const NEVER = -1;

export interface TimeoutNotes {
  /** The operator's timeout in milliseconds, or {@link NEVER}. */
  lostAfter?: number;
  /** The learnt interval between its heartbeats, in milliseconds. */
  rhythm?: number;
  trial?: Trial;
}

/** A pace that may become a device's interval. */
export interface Trial {
  /** The mean of the gaps so far, in milliseconds. */
  gap: number;
  /** How many like gaps have come in a row. */
  count: number;
  /** When the count last rose. */
  at: WallTime;
  /** The same, in listening time. Older releases did not write it. */
  reading?: ListeningTime;
}

/** Stored as one JSON object. Most devices have none, and a field that is unset is left out. */
export interface Notes extends ProblemNotes, PinNotes, TimeoutNotes {
  /** Its last message had waited at the broker, so it was sent at some time before its last-seen. */
  wasQueued?: true;
  /** For how long the operator wants no word of its loss. */
  mute?: { until: WallTime; ms: number };
  /** When it is meant to be off, with the zone. */
  off?: string;
  excuse?: Excuse;
}

/** Kept for as long as an off-time explains that a device is lost. */
export interface Excuse {
  /** When that was decided. */
  since: WallTime;
  /** The end of the off-time. Unset while the clock is known to be wrong. */
  until?: WallTime;
  /** The same in listening time, once it has come. */
  countsFrom?: ListeningTime;
}

/**
 * All rows stored under one device id. Other programs edit the same tables, so any part may
 * exist without the others. NULL text reads as empty text; components come in no set order.
 */
export interface Stored {
  details?: Details;
  presence?: Presence;
  /** For a device that was never heard and has a timeout of its own: when its silence began to count. */
  watchedFrom?: ListeningTime;
  notes?: Notes;
  sensors: Component[];
  actors: Component[];
}

/** A device that exists. */
export interface Device extends Stored {
  details: Details;
}

export function exists(stored: Stored): stored is Device {
  return stored.details !== undefined;
}

/** As SQL's TRIM. The pattern is written so that it takes no long time on a run of spaces. */
export function withoutPadding(text: string): string {
  return text.replace(/^ +|(?<! ) +$/g, "");
}

/** Locations are one if they differ only in case, in spaces at their ends, or in how accents are stored. */
export function locationKey({ location }: { location: string }): string {
  return withoutPadding(location).normalize().toLowerCase();
}

/** By device id. An id under which nothing is stored reads as a record with no parts. */
export class Loaded extends Map<string, Stored> {
  override get(id: string): Stored {
    return super.get(id) ?? { sensors: [], actors: [] };
  }
}

export type Values = Record<string, string | number>;

/** `old` is null for something added and `new` for something removed. */
export interface Change {
  kind: "device" | "sensor" | "actor";
  id: string;
  old: Values | null;
  new: Values | null;
  /** Of a loss that the device had together with its location, or with the whole fleet. */
  together?: true;
  /** Of a loss that was expected when it was found: why. */
  expected?: "off-time" | "mute";
  /** Of the end of an excuse, if the device has had its time to wake. */
  did_not_wake?: true;
}

/** A change of a device, with only the values that differ. */
export function changedValues(
  id: string,
  old: Values,
  now: Values,
): Change & Record<"old" | "new", Values> {
  const keys = Object.keys(now).filter((key) => old[key] !== now[key]);
  const pick = (values: Values): Values => Object.fromEntries(keys.map((k) => [k, values[k]]));
  return { kind: "device", id, old: pick(old), new: pick(now) };
}

export const EVENT_TYPES = ["created", "updated", "lost", "recovered"] as const;

export interface HistoryEntry {
  device_id: string;
  time: WallTime;
  type: typeof EVENT_TYPES[number];
  changes: Change[];
}

/** That an off-time begins or ceases to explain a loss counts as a change of status. */
export function isOfStatus({ type, changes }: HistoryEntry): boolean {
  const { status, excused } = changes[0]?.new ?? {};
  return type !== "created" && (status ?? excused) !== undefined;
}

/** One that a device had with its location, or that was expected, says nothing about the device. */
export function isOwnLoss({ type, changes }: HistoryEntry): boolean {
  return type === "lost" && !changes[0].together && !changes[0].expected;
}

/** From a device's history, newest first. Undefined if it has come back since. */
export function latestLoss(history: HistoryEntry[] = []): HistoryEntry | undefined {
  const latest = history.find(({ type, changes }) =>
    type === "lost" || changes[0]?.new?.status === "ok"
  );
  return latest?.type === "lost" ? latest : undefined;
}

/** A return of the device's own, and not by an operator's change of its timeout. */
export function isHearing({ type, changes }: HistoryEntry): boolean {
  return type === "recovered" && changes[0].new?.lost_after === undefined;
}

/** How history words whether a lost device has an excuse. */
export function excusedValue(excuse: Excuse | undefined): Values {
  return { excused: excuse ? "yes" : "no" };
}
