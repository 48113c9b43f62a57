/** Notes a device's problems as its messages come, and drops them when their cause has gone. */
import type { Announcement } from "../protocol/announcement.ts";
import { wrongIds } from "../protocol/id_check.ts";
import { deviceId } from "../protocol/ids.ts";
import { capped } from "../protocol/parse.ts";
import { RETAINED_WARNING } from "../protocol/salvage.ts";
import { amended } from "../registry/notes.ts";
import { type Change, type Notes, PINNABLE, type Pins, type Stored } from "../registry/records.ts";
import type { ProblemNotes } from "../registry/records.ts";
import type { Delivery } from "./delivery.ts";

/** A change adds this to the flap score and a heartbeat takes one off. */
const CHANGE = 3;
/** The highest score, which five changes in a row reach. */
const FLAPPING = 5 * CHANGE;
const FLAPS = "it keeps changing, as its history shows, and further changes are not logged; keep " +
  "readings and uptime out of its texts, and look for a second board with its MAC";

export interface Assessment {
  notes: Notes | undefined;
  /** How many warnings the announcement has. */
  warnings: number;
}

/** The notes after an accepted announcement. Without `checkIds`, what is noted of them stays. */
export function assess(
  { notes, presence, details }: Stored,
  { announcement, warnings = [] }: Delivery,
  changes: Change[],
  { checkIds }: { checkIds: boolean },
): Assessment {
  const { mac_address: mac, device } = announcement;
  const changed = details !== undefined && changes.some(isMoreThanStatus);
  const wrongForItsMac = checkIds ? wrongIds(announcement) : [];
  const isPlain = !notes && !changed && warnings.length === 0 && wrongForItsMac.length === 0;
  if (isPlain) return { notes, warnings: 0 };

  const next: Notes = flapNotes(notes ?? {}, changed, presence?.mac_address ?? mac, mac);
  const problems = {
    ...next.problems,
    rejected: undefined,
    payload: warnings.join("; ").replaceAll("payload: ", "") || undefined,
  };
  next.announced = notes?.pinned && inPlaceOf(notes.pinned, device);
  if (!checkIds) {
    return { notes: amended(notes, { ...next, problems }), warnings: warnings.length };
  }

  const { id } = device;
  let wrong = wrongForItsMac;
  const earlierMacs = [notes?.originalMac, presence?.mac_address, notes?.formerMac];
  next.originalMac = originalMac(announcement, earlierMacs);
  // A board that has replaced another is right to keep its ids, since readings belong to them.
  const rightMac = next.originalMac ?? mac;
  if (rightMac !== mac) wrong = wrongIds({ ...announcement, mac_address: rightMac });
  const derived = wrong.length > 0 ? deviceId(rightMac) : id;
  const cure = derived === id
    ? "Flash the expected ids"
    : `Unless this board has replaced one and keeps its ids, flash the expected ids, then forget ${id}`;
  // The board may have been here before, under the id that its own MAC gives.
  const ownId = rightMac === mac ? derived : deviceId(mac);
  next.derivedId = ownId === id ? undefined : ownId;
  problems.wrong_id = wrong.length > 0 ? `${capped(wrong).join("; ")}. ${cure}` : undefined;
  return { notes: amended(notes, { ...next, problems }), warnings: warnings.length + wrong.length };
}

/** Of the MACs that the device has had before, the one that gives its id. */
function originalMac(
  { device, mac_address }: Announcement,
  earlier: (string | undefined)[],
): string | undefined {
  return earlier.find((mac) => mac && mac !== mac_address && deviceId(mac) === device.id);
}

/** The notes after the broker has replayed the device's retained announcement. */
export function afterReplay(notes: Notes | undefined): Notes | undefined {
  const old = notes?.problems?.payload;
  if (old?.includes(RETAINED_WARNING)) return notes;
  return amended(notes, {
    problems: { payload: old ? `${old}; ${RETAINED_WARNING}` : RETAINED_WARNING },
  });
}

function isMoreThanStatus(change: Change): boolean {
  return Object.keys(change.new ?? {}).join() !== "status";
}

/** What the device says in the fields that are pinned. */
function inPlaceOf(pinned: Pins, announced: Pins): Pins {
  const fields = PINNABLE.filter((field) => field in pinned);
  return Object.fromEntries(fields.map((field) => [field, announced[field]]));
}

/** `flapping` and `shared_id` both last until the flap score is back at zero. */
function flapNotes(
  notes: ProblemNotes,
  changed: boolean,
  oldMac: string,
  mac: string,
): ProblemNotes {
  const { unrest: oldScore = 0, formerMac } = notes;
  let { flapping, shared_id } = notes.problems ?? {};
  const score = flapScore(oldScore, changed, flapping !== undefined);
  if (score === FLAPPING) flapping = FLAPS;
  if (oldMac !== mac && (mac === formerMac || mac === notes.originalMac)) {
    shared_id ??= `${oldMac} and ${mac} take turns under this id. If that is one board, have it ` +
      "always announce the same MAC. If it is two, keep this device, and give the board that is " +
      "not it another MAC and the ids derived from that";
  }
  // While the device keeps changing, the first MAC is kept, so that three boards in turn are seen.
  const keepsFormer = oldMac === mac || (oldScore > 0 && formerMac !== undefined);
  return {
    unrest: score || undefined,
    formerMac: keepsFormer ? formerMac : oldMac,
    problems: score === 0 ? { flapping: undefined, shared_id: undefined } : { flapping, shared_id },
  };
}

/** A device that is flapping stops being so after five heartbeats in a row with no change. */
function flapScore(old: number, changed: boolean, isFlapping: boolean): number {
  if (changed) return isFlapping ? FLAPPING : Math.min(old + CHANGE, FLAPPING);
  return Math.max(old - (isFlapping ? CHANGE : 1), 0);
}
