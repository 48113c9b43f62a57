/** Notes a device's problems as its messages come, and drops them when their cause has gone. */
import { wrongIds } from "../protocol/id_check.ts";
import { deviceId } from "../protocol/ids.ts";
import { capped } from "../protocol/parse.ts";
import { amended } from "../registry/notes.ts";
import { type Change, type Notes, PINNABLE, type Stored } from "../registry/records.ts";
import type { Delivery } from "./delivery.ts";

/** A change adds this much unrest and a heartbeat takes one off, so five in a row are flapping. */
const CHANGE = 3;
const FLAPPING = 5 * CHANGE;
const FLAPS = "it keeps changing, as its history shows, and further changes are not logged; keep " +
  "readings and uptime out of its texts, and look for a second board with its MAC";

/**
 * The notes after an accepted announcement. An unchanged one has the ids that were checked before,
 * so they are hashed again only once after `startedAt`, for devices that an earlier release stored.
 */
export function assess(
  { notes, presence, details }: Stored,
  { announcement, warnings = [] }: Delivery,
  changes: Change[],
  startedAt: number,
): { notes: Notes | undefined; warnings: number } {
  const { mac_address: mac, device } = announcement;
  const { id } = device;
  const checked = changes.length > 0 || !presence || presence.last_seen < startedAt;
  const wrong = checked ? wrongIds(announcement) : [];
  const count = warnings.length + wrong.length;
  const changed = !!details &&
    changes.some((change) => Object.keys(change.new ?? {}).join() !== "status");
  if (!notes && count === 0 && !changed) return { notes, warnings: 0 };

  const next = unrestAfter(notes ?? {}, changed, presence?.mac_address ?? mac, mac);
  const problems = {
    ...next.problems,
    rejected: undefined,
    payload: warnings.join("; ").replaceAll("payload: ", "") || undefined,
  };
  if (checked) {
    const derived = wrong.length > 0 ? deviceId(mac) : id;
    const cure = `Flash the expected ids${derived === id ? "" : `, then forget ${id}`}`;
    next.derivedId = derived === id ? undefined : derived;
    problems.wrong_id = wrong.length > 0 ? `${capped(wrong).join("; ")}. ${cure}` : undefined;
  }
  next.announced = notes?.pinned &&
    Object.fromEntries(PINNABLE.filter((f) => f in notes.pinned!).map((f) => [f, device[f]]));
  return { notes: amended(notes, { ...next, problems }), warnings: count };
}

/** Both problems last until the unrest is gone: at most five heartbeats after flapping. */
function unrestAfter(notes: Notes, changed: boolean, oldMac: string, mac: string): Notes {
  const { unrest: was = 0, formerMac } = notes;
  let { flapping, shared_id } = notes.problems ?? {};
  const step = changed ? (flapping ? FLAPPING : CHANGE) : (flapping ? -CHANGE : -1);
  const unrest = Math.max(Math.min(was + step, FLAPPING), 0);
  if (unrest === FLAPPING) flapping = FLAPS;
  if (oldMac !== mac && mac === formerMac) {
    shared_id ??=
      `${oldMac} and ${mac} take turns under this id; derive each board's ids from its MAC`;
  }
  if (unrest === 0) flapping = shared_id = undefined;
  // Kept through the unrest, so that three boards in a circle are seen too.
  const former = oldMac === mac || (was > 0 && formerMac) ? formerMac : oldMac;
  return { unrest, formerMac: former, problems: { flapping, shared_id } };
}
