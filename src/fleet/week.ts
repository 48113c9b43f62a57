/** A device's last seven days, as its history tells them. Pure. */
import type { WallTime } from "../lib/clock.ts";
import { HISTORY_LENGTH, type HistoryEntry } from "../registry/records.ts";
import type { DeviceView } from "./view.ts";
import { roughly } from "./wording.ts";

export const WEEK_MS = 7 * 86_400_000;

export interface Stretch {
  status: "ok" | "lost" | "disabled" | "no record";
  from: WallTime;
  to: WallTime;
}

function known(status: unknown): Stretch["status"] {
  return status === "ok" || status === "lost" || status === "disabled" ? status : "no record";
}

/** Oldest first and without gaps. `entries` are its changes of status, newest first. */
export function weekOf(
  device: Pick<DeviceView, "status" | "first_seen">,
  entries: HistoryEntry[],
  now: WallTime,
): Stretch[] {
  const start = now - WEEK_MS;
  const stretches: Stretch[] = [];
  let [status, to]: [unknown, WallTime] = [device.status, now];
  const goBackTo = (time: WallTime, status: Stretch["status"]): void => {
    // Times from a wrong clock are out of order, and then take no room.
    const from = Math.min(Math.max(time, start), to);
    if (from === to) return;
    if (stretches[0]?.status === status) stretches[0].from = from;
    else stretches.unshift({ status, from, to });
    to = from;
  };
  for (const { time, changes: [change] } of entries) {
    // If they differ, another program changed the status in between, and nobody knows when.
    goBackTo(time, change.new?.status === status ? known(status) : "no record");
    status = change.old?.status;
  }
  const isWhole = entries.length < HISTORY_LENGTH && (entries.length > 0 || status === "ok");
  if (isWhole && device.first_seen) goBackTo(Date.parse(device.first_seen), known(status));
  goBackTo(start, "no record");
  return stretches;
}

/** Such as "not lost for 97.2% of the 6 days on record; 2 outages". */
export function describeWeek(stretches: Stretch[]): string {
  const msOf = (status: Stretch["status"]): number =>
    stretches.filter((one) => one.status === status).reduce(
      (ms, { from, to }) => ms + to - from,
      0,
    );
  const recordedMs = WEEK_MS - msOf("no record");
  if (recordedMs === 0) return "no record";
  // Rounded down, so that a device that was lost never shows 100%.
  const percent = Math.floor(1000 * (1 - msOf("lost") / recordedMs)) / 10;
  const outages = stretches.filter(({ status }) => status === "lost").length;
  return [
    `not lost for ${percent}% of the ${roughly(recordedMs)} on record`,
    outages > 0 && `${outages} ${outages === 1 ? "outage" : "outages"}`,
    msOf("disabled") > 0 && `disabled for ${roughly(msOf("disabled"))}`,
  ].filter(Boolean).join("; ");
}
