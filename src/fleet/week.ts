/** A device's last seven days, as far as they are on record. Pure. */
import type { WallTime } from "../lib/clock.ts";
import { HISTORY_LENGTH, type HistoryEntry } from "../registry/records.ts";
import { joinSpans, type Span } from "../registry/spans.ts";
import type { DeviceView } from "./view.ts";
import { roughly } from "./wording.ts";

export const WEEK_MS = 7 * 86_400_000;

/** The record of listening lags behind by up to this, so a shorter end is no gap yet. */
const NOTED_WITHIN_MS = 120_000;

export interface StripPart extends Span {
  status: "ok" | "lost" | "off" | "disabled" | "no record";
}

function known(status: unknown): StripPart["status"] {
  return status === "ok" || status === "lost" || status === "disabled" ? status : "no record";
}

/**
 * Oldest first and without gaps. `entries` are its changes of status, newest first, and `listened`
 * says when any worker could have heard it.
 */
export function weekOf(
  device: Pick<DeviceView, "status" | "first_seen">,
  entries: HistoryEntry[],
  listened: Span[],
  now: WallTime,
): StripPart[] {
  const spans = joinSpans(listened);
  const last = spans.findLast(({ from }) => from <= now);
  if (last && now - last.to <= NOTED_WITHIN_MS) last.to = now;
  const stretches: StripPart[] = [];
  const goOnTo = (to: WallTime, status: StripPart["status"]): void => {
    const last = stretches.at(-1);
    const from = last?.to ?? now - WEEK_MS;
    if (to <= from) return;
    if (last?.status === status) last.to = to;
    else stretches.push({ status, from, to });
  };
  for (const { status, from, to } of byHistory(device, entries, now)) {
    for (const span of spans.filter((span) => span.to > from && span.from < to)) {
      goOnTo(span.from, "no record");
      goOnTo(Math.min(span.to, to), status);
    }
    goOnTo(to, "no record");
  }
  return stretches;
}

function byHistory(
  device: Pick<DeviceView, "status" | "first_seen">,
  entries: HistoryEntry[],
  now: WallTime,
): StripPart[] {
  const start = now - WEEK_MS;
  const stretches: StripPart[] = [];
  let [status, to]: [unknown, WallTime] = [device.status, now];
  const goBackTo = (time: WallTime, status: StripPart["status"]): void => {
    // Times from a wrong clock are out of order, and then take no room.
    const from = Math.min(Math.max(time, start), to);
    if (from === to) return;
    if (stretches[0]?.status === status) stretches[0].from = from;
    else stretches.unshift({ status, from, to });
    to = from;
  };
  for (const { time, changes: [change] } of entries) {
    // If they differ, another program changed the status in between, and nobody knows when.
    const { status: after = "lost", excused } = change.new ?? {};
    const isOff = excused === "yes" || change.expected === "off-time";
    const shown = isOff ? "off" : known(status);
    goBackTo(time, after === status ? shown : "no record");
    status = change.old?.status ?? "lost";
  }
  const isWhole = entries.length < HISTORY_LENGTH && (entries.length > 0 || status === "ok");
  if (isWhole && device.first_seen) goBackTo(Date.parse(device.first_seen), known(status));
  goBackTo(start, "no record");
  return stretches;
}

/** Oldest first. An outage goes on through a time without a record, or in which it is disabled. */
export function outagesIn(stretches: StripPart[]): (Span & { lostMs: number })[] {
  const outages: (Span & { lostMs: number })[] = [];
  let goesOn = false;
  for (
    const { status, from, to } of stretches.filter(({ status }) =>
      status !== "no record" && status !== "disabled"
    )
  ) {
    const earlier = goesOn && status === "lost" ? outages.pop() : undefined;
    const lostMs = (earlier?.lostMs ?? 0) + to - from;
    goesOn = status === "lost";
    if (goesOn) outages.push({ from: earlier?.from ?? from, to, lostMs });
  }
  return outages;
}

/** Such as "not lost for 97.2% of the 6 days on record; 2 outages". */
export function describeWeek(stretches: StripPart[]): string {
  const msOf = (status: StripPart["status"]): number =>
    stretches.filter((one) => one.status === status).reduce(
      (ms, { from, to }) => ms + to - from,
      0,
    );
  const recordedMs = WEEK_MS - msOf("no record");
  if (recordedMs === 0) return "no record";
  // Rounded down, so that a device that was lost never shows 100%.
  const dueMs = recordedMs - msOf("off");
  const percent = Math.floor(1000 * (1 - msOf("lost") / dueMs)) / 10;
  const outages = outagesIn(stretches).length;
  return [
    dueMs > 0 && `not lost for ${percent}% of the ${roughly(dueMs)} on record`,
    outages > 0 && `${outages} ${outages === 1 ? "outage" : "outages"}`,
    msOf("off") > 0 && `off as expected for ${roughly(msOf("off"))}`,
    msOf("disabled") > 0 && `disabled for ${roughly(msOf("disabled"))}`,
  ].filter(Boolean).join("; ");
}
