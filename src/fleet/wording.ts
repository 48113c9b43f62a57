/** Changes and times in words, for people. */
import { type WallTime } from "../lib/clock.ts";
import { formatDuration } from "../lib/duration.ts";
import { type LostAfter, TIMEOUTS_WITH_BREAKS } from "../liveness/deadline.ts";
import { DEFAULT_TIMEOUT_MS } from "../liveness/heartbeat.ts";
import { UNSTEADY } from "../liveness/unsteady.ts";
import { codeName, DATA_TYPE } from "../protocol/announcement.ts";
import {
  BEATS_APART_MS,
  BEATS_TO_SHOW,
  type Change,
  type HistoryEntry,
  PINNABLE,
  type Values,
} from "../registry/records.ts";
import { type Doubt, DOUBTS } from "./census.ts";
import type { DeviceView } from "./view.ts";

/** One change in words, such as `sensor "Leak" removed (Probe, bool)`. `time` is its entry's. */
export function describeChange(change: Change, time?: string): string {
  const { kind, old, new: now, did_not_wake } = change;
  if (did_not_wake) return "did not wake";
  const values = now ?? old ?? {};
  const subject = kind === "device" ? "" : `${kind} "${values.name}"`;
  if (old && now) {
    const fields = Object.keys(now).filter((key) => old[key] !== now[key])
      .map((key) => describeField(key, old, now, time)).join(", ");
    return subject ? `${subject}: ${fields}` : fields;
  }
  if (kind === "device") return `registered as "${values.name}"`;
  const dataType = shown(values, "data_type_id");
  return `${subject} ${now ? "added" : "removed"} (${values.type}, ${dataType})`;
}

/** A line for each, but at most `most` and one that counts the rest. */
export function describeChanges(
  { changes, time }: { changes: Change[]; time?: string },
  most = Infinity,
): string[] {
  const lines = changes.slice(0, most).map((change) => describeChange(change, time));
  return changes.length > most ? [...lines, `and ${changes.length - most} more`] : lines;
}

/** Whether an event's type does not say it all, as when a device comes back with another MAC. */
export function hasDetails({ type, changes }: Pick<HistoryEntry, "type" | "changes">): boolean {
  if (type !== "recovered") return type === "updated";
  return changes.length > 1 || Object.keys(changes[0].new ?? {}).length > 1;
}

function describeField(key: string, old: Values, now: Values, time = ""): string {
  if (key === "mute") {
    // A length reads the same in every time zone.
    const ms = Date.parse(String(now.mute).replace("until ", "")) - Date.parse(time);
    if (now.mute === "off") return "mute ended";
    return ms > 0 ? `muted for ${formatDuration(ms)}` : "muted";
  }
  if (key === "excused") {
    return `its loss is ${now.excused === "yes" ? "now" : "no longer"} in an off-time`;
  }
  if (key === "off") return `off-times ${old[key]} → ${now[key]}`;
  if (key === "lost_after") return `timeout ${old[key]} → ${now[key]}`;
  if (key !== "pinned") return `${key} ${shown(old, key)} → ${shown(now, key)}`;
  const [was, is] = [old, now].map(({ pinned }) => String(pinned).split(", ").filter(Boolean));
  return [
    ...is.filter((field) => !was.includes(field)).map((field) => `${field} set by hand`),
    ...was.filter((field) => !is.includes(field)).map((field) => `${field} as announced again`),
  ].join(", ");
}

function shown(values: Values, key: string): string {
  if (key === "data_type_id") return codeName(DATA_TYPE, Number(values[key]));
  return key === "status" ? String(values[key]) : `"${values[key]}"`;
}

/** After how long the device is lost, and why. */
export function describeTimeout({ lost_after_seconds, lost_after_from }: DeviceView): string {
  const rhythm = lost_after_seconds ? "learnt from its heartbeat" : "no interval is learnt yet";
  const setting = lost_after_seconds ? "by LOST_AFTER" : "no timeout applies to it";
  const why = { device: "set for this device", setting, rhythm }[lost_after_from];
  return `${lost_after_seconds ? formatDuration(lost_after_seconds * 1000) : "never"} (${why})`;
}

/** Such as `name (it announces "Pump"), location`. */
export function describePins(device: DeviceView): string {
  return PINNABLE.filter((field) => device.pinned.includes(field)).map((field) => {
    const own = device.announced[field] ?? device[field];
    return own === device[field] ? field : `${field} (it announces "${own}")`;
  }).join(", ");
}

export function doubtOf(device: DeviceView): Doubt | undefined {
  return DOUBTS.find((doubt) => device[doubt]);
}

/** What stands beside its status. */
export function marksOf({ expected, unsteady, muted_until }: DeviceView): string[] {
  return [expected && "expected", unsteady && "unsteady", muted_until !== null && "muted"].filter((
    mark,
  ) => mark !== false);
}

export const UNSTEADY_MEANS =
  `It has been lost ${UNSTEADY.losses} times or more within 24 hours, on its own.`;

function whyUnwatched({ lost_after_from, last_seen }: DeviceView, setting: LostAfter): string {
  if (lost_after_from === "device") return "its own timeout is set to off";
  const cure = "To have it watched, give it a timeout of its own";
  if (last_seen === null) return `no worker has heard it yet. ${cure}`;
  if (setting === "auto") return `it has not shown a steady heartbeat yet. ${cure}`;
  if (setting !== "unset") return "LOST_AFTER is off, and it has no timeout of its own";
  return `it has not shown a heartbeat yet, which takes ${BEATS_TO_SHOW} announcements, ` +
    `${roughly(BEATS_APART_MS)} to ${
      roughly(DEFAULT_TIMEOUT_MS)
    } apart. ${cure}, or set LOST_AFTER`;
}

/** Why a device is overdue or unwatched, in sentences; undefined if it is neither. */
export function describeDoubt(device: DeviceView, setting: LostAfter): string | undefined {
  if (device.unwatched) {
    return `It will not be marked lost if it falls silent: ${whyUnwatched(device, setting)}.`;
  }
  if (!device.overdue) return undefined;
  const ms = 1000 * (device.lost_after_seconds ?? 0);
  return "It has been silent for longer than its timeout, and is not marked lost yet. " +
    `That takes ${formatDuration(ms)} of unbroken listening, or ` +
    `${formatDuration(TIMEOUTS_WITH_BREAKS * ms)} in all.`;
}

/** In place of a last-seen time that nobody knows. */
export const WHILE_AWAY = "while the worker was away";

/** Such as "2 min ago". */
export function ago(time: string | null, now: number): string {
  if (time === null) return "never";
  const seconds = (now - Date.parse(time)) / 1000;
  if (seconds < -60) return `in ${roughly(-1000 * seconds)}`;
  if (seconds < 5) return "just now";
  return `${roughly(1000 * seconds)} ago`;
}

/** Such as "2 min", "1 h 59 min" or "2 days 23 h". */
export function roughly(ms: number, whole = Math.round): string {
  const [seconds, minutes, hours] = [1, 60, 3600].map((unit) => whole(ms / 1000 / unit));
  const pair = (count: number, per: number, large: string, small: string): string =>
    `${Math.floor(count / per)} ${large}${count % per > 0 ? ` ${count % per} ${small}` : ""}`;
  if (seconds < 60) return `${seconds} s`;
  if (minutes < 60) return `${minutes} min`;
  return hours < 48 ? pair(minutes, 60, "h", "min") : pair(hours, 24, "days", "h");
}

/** In this machine's zone, such as "Tue 22:10". From six days off, it is "Tue 5 Jan 22:10". */
export function weekdayAndTime(time: WallTime, now: WallTime): string {
  const [weekday, month, day, , clock] = new Date(time).toString().split(" ");
  const date = Math.abs(now - time) < 6 * 86_400_000 ? "" : ` ${Number(day)} ${month}`;
  return `${weekday}${date} ${clock.slice(0, 5)}`;
}
