/** Learns how often a device announces itself. Pure. */
import { amended } from "../registry/notes.ts";
import type { Notes, Presence } from "../registry/records.ts";
import { INTERVALS } from "./deadline.ts";

/** Strict to learn, since reboots can fall evenly by chance; lenient to keep, for jitter. */
const ALIKE = { toLearn: 0.1, toKeep: 0.25 };
const GAPS = 3;
/** A shorter gap is the same message twice. */
const REPEAT_MS = 700;
/** Shorter gaps may be a burst at boot, or a crash loop. */
const QUICK_MS = 55_000;
const PROBATION_MS = { least: 15_000, most: 86_400_000 };

/**
 * The notes after an announcement at `now`; `notes` itself if it teaches nothing. `listened` says
 * that the gap before it is the device's own, and not of an outage or a redelivery.
 */
export function learn(
  notes: Notes | undefined,
  { first_seen, last_seen }: Pick<Presence, "first_seen" | "last_seen">,
  now: number,
  listened: boolean,
): Notes | undefined {
  const gap = now - last_seen;
  const { rhythm, trial } = notes ?? {};
  const near = (other = 0, by: number): boolean => Math.abs(gap - other) <= other * by;
  if (gap < REPEAT_MS) return notes;
  // Two bursts with an outage between them are not one long run.
  if (!listened) {
    return trial && trial.gap < QUICK_MS ? amended(notes, { trial: undefined }) : notes;
  }
  if (near(rhythm, ALIKE.toKeep)) return trial ? amended(notes, { trial: undefined }) : notes;
  // Probation may take thousands of heartbeats, so it forgives as much as a timeout does.
  const forgiven = trial?.count === GAPS && gap < trial.gap * INTERVALS;
  if (!trial || !forgiven && !near(trial.gap, ALIKE.toLearn)) {
    // A device may announce itself several times at each waking.
    if (trial && gap < trial.gap / 5 && now - trial.at < QUICK_MS) return notes;
    // Twice in a row it came back from being lost, and with no new rhythm.
    const disproved = Math.min(gap, trial?.gap ?? 0) > (rhythm ?? 0) * INTERVALS;
    return amended(notes, { rhythm: disproved ? 0 : rhythm, trial: { gap, count: 1, at: now } });
  }
  const count = trial.count + 1;
  const next = count > GAPS
    ? trial
    : { gap: Math.round(trial.gap + (gap - trial.gap) / count), count, at: now };
  // A quick pace must last as long as the device had been known without it.
  const suspect = next.gap < Math.min(QUICK_MS, rhythm ?? Infinity);
  const probation = Math.min(Math.max(next.at - first_seen, PROBATION_MS.least), PROBATION_MS.most);
  const proved = count >= GAPS && (!suspect || now - next.at >= probation);
  return amended(notes, proved ? { rhythm: next.gap, trial: undefined } : { trial: next });
}
