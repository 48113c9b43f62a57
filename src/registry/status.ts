/** How a device's status changes, and what history calls each change. */
import type { WallTime } from "../lib/clock.ts";
import { codeName, type Details, STATUS } from "../protocol/announcement.ts";
import type { HistoryEntry, Values } from "./records.ts";
import type { Writes } from "./writes.ts";

interface Rule {
  /** If set, a device in any other status stays as it is. */
  from?: number;
  /** Unset, the status stays. */
  to?: number;
}

/** What can happen to a device. */
const CAUSES = {
  announced: { to: STATUS.ok },
  silent: { from: STATUS.ok, to: STATUS.lost },
  /** It was heard though its message was refused, or its timeout has become longer. */
  notSilent: { from: STATUS.lost, to: STATUS.ok },
  disabled: { to: STATUS.disabled },
  enabled: { from: STATUS.disabled, to: STATUS.ok },
  /** It was lost when it was disabled, and has not been heard since. That is no new loss. */
  enabledStillLost: { from: STATUS.disabled, to: STATUS.lost },
  edited: {},
} satisfies Record<string, Rule>;

export type Cause = keyof typeof CAUSES;

export interface Transition {
  status_id: number;
  /** Of the history entry, if anything changes. */
  type: HistoryEntry["type"];
}

/** `old` is undefined for a new device. */
export function transition(old: number | undefined, cause: Cause): Transition {
  const { from = old, to }: Rule = CAUSES[cause];
  if (old === undefined) return { status_id: STATUS.ok, type: "created" };
  if (to === undefined || from !== old) return { status_id: old, type: "updated" };
  if (cause === "silent") return { status_id: to, type: "lost" };
  const recovers = old === STATUS.lost && to === STATUS.ok;
  return { status_id: to, type: recovers ? "recovered" : "updated" };
}

/** Adds a change of status and of nothing else, with its history entry. */
export function addStatus(
  writes: Writes,
  { id, status_id: old }: Details,
  cause: Cause,
  time: WallTime,
): HistoryEntry {
  const { status_id, type } = transition(old, cause);
  const values = (code: number): Values => ({ status: codeName(STATUS, code) });
  const entry: HistoryEntry = {
    device_id: id,
    time,
    type,
    changes: [{ kind: "device", id, old: values(old), new: values(status_id) }],
  };
  writes.statuses.push({ id, status_id });
  writes.history.insert.push(entry);
  return entry;
}
