/** Learns a device's interval from the gaps between its announcements. Pure. */
import { type ListeningTime, msBetween, type WallTime } from "../lib/clock.ts";
import { amended } from "../registry/notes.ts";
import {
  type Notes,
  type Presence,
  type TimeoutNotes,
  type Trial,
  UNCOUNTED,
} from "../registry/records.ts";
import { INTERVALS } from "./deadline.ts";

/** So many like gaps in a row make a pace. */
const GAPS = 3;
/** Strict to learn, since reboots can fall evenly by chance; lenient to keep, for jitter. */
const ALIKE = { toLearn: 0.1, toKeep: 0.25 };
/** A shorter gap is the same message twice. */
const REPEAT_MS = 700;
/** A shorter gap may be part of a burst at boot, or of a crash loop. */
const QUICK_MS = 55_000;
/** A gap that is this many times shorter than the one before it may belong to the same waking. */
const SAME_WAKING = 5;
/** How long a quick or a faster pace must last. A day includes a night, when it may be slower. */
const PROBATION_MS = { least: 15_000, most: 86_400_000 };
/** An outage of ours explains a silence of one gap before it and one after it, but no more. */
const GAPS_AROUND_OUTAGE = 2;
/** So that a device that was unplugged for a week does not get a timeout of weeks. */
const MOST_GROWTH = 4;

/** `first_seen`, `last_seen` and `heard_at` are from before this heartbeat. */
export interface Heartbeat extends Omit<Presence, "id" | "mac_address"> {
  now: WallTime;
  listened: ListeningTime;
  /** It is lost, and no outage around it explains that. So it may have slowed down. */
  wasLostAlone: boolean;
}

/** The notes after an announcement; `notes` itself if it teaches nothing. */
export function learn(notes: Notes | undefined, heartbeat: Heartbeat): Notes | undefined {
  const gap = heartbeat.now - heartbeat.last_seen;
  const isCounted = heartbeat.heard_at !== UNCOUNTED && heartbeat.listened !== UNCOUNTED;
  // We cannot have listened for much longer than the gap, unless the clock has gone back.
  const isBelievable = gap >= msBetween(heartbeat.heard_at, heartbeat.listened) / 2;
  if (gap < REPEAT_MS || !isCounted || !isBelievable) return notes;
  const old = notes?.rhythm;
  let { rhythm, trial } = follow(notes ?? {}, gap, heartbeat);
  if (old && heartbeat.wasLostAlone && gap >= old * INTERVALS) {
    rhythm = Math.min(gap, Math.max(old * MOST_GROWTH, rhythm ?? old));
  }
  return rhythm === old && trial === notes?.trial ? notes : amended(notes, { rhythm, trial });
}

/** The interval, and the pace on trial, after one more gap. */
function follow({ rhythm, trial }: TimeoutNotes, gap: number, heartbeat: Heartbeat): TimeoutNotes {
  const { now, listened, heard_at } = heartbeat;
  const listenedMs = msBetween(heard_at, listened);
  if (trial?.count === GAPS) {
    // The pace is on probation, which it fails if a timeout made from it would have run out.
    const hasFailed = gap >= trial.gap * INTERVALS && listenedMs >= trial.gap * GAPS_AROUND_OUTAGE;
    if (!hasFailed) return adoptedIfProved(rhythm, trial, heartbeat);
    trial = undefined;
  }
  // The gap lay mostly in an outage of ours, so it may hide any number of heartbeats.
  if (listenedMs < gap / 2) return { rhythm, trial };
  if (rhythm && isNear(gap, rhythm, ALIKE.toKeep)) return { rhythm };
  if (trial && isNear(gap, trial.gap, ALIKE.toLearn)) {
    const count = trial.count + 1;
    const longer = {
      gap: Math.round(trial.gap + (gap - trial.gap) / count),
      count,
      at: now,
      reading: listened,
    };
    return count < GAPS ? { rhythm, trial: longer } : adoptedIfProved(rhythm, longer, heartbeat);
  }
  const isSameWaking = trial && gap < trial.gap / SAME_WAKING && now - trial.at < QUICK_MS;
  return { rhythm, trial: isSameWaking ? trial : { gap, count: 1, at: now, reading: listened } };
}

function adoptedIfProved(
  rhythm: number | undefined,
  trial: Trial,
  { first_seen, listened }: Heartbeat,
): TimeoutNotes {
  // The trial began under an older release, or in another registry.
  if (!trial.reading || trial.reading > listened) {
    return { rhythm, trial: { ...trial, reading: listened } };
  }
  const isProved = msBetween(trial.reading, listened) >= probationMs(rhythm, trial, first_seen);
  return isProved ? { rhythm: trial.gap } : { rhythm, trial };
}

function probationMs(rhythm: number | undefined, trial: Trial, firstSeen: WallTime): number {
  if (rhythm !== undefined) return trial.gap < rhythm ? PROBATION_MS.most : 0;
  if (trial.gap >= QUICK_MS) return 0;
  // A device that was quiet for long and now announces quickly is more likely in a crash loop.
  const knownMs = trial.at - firstSeen;
  return Math.min(Math.max(knownMs, PROBATION_MS.least), PROBATION_MS.most);
}

function isNear(gap: number, other: number, share: number): boolean {
  return Math.abs(gap - other) <= other * share;
}
