/** What an operator can do to a device. Safe beside a running worker: each locks the device. */
import { formatDuration } from "../lib/duration.ts";
import { isDue, type LostAfter, timeoutOf } from "../liveness/deadline.ts";
import { codeName, type Details, LISTS, STATUS } from "../protocol/announcement.ts";
import { amended } from "../registry/notes.ts";
import { patiently } from "../registry/patience.ts";
import {
  changedValues,
  type Device,
  exists,
  NEVER,
  PINNABLE,
  pinnedFields,
  type Stored,
  type Values,
} from "../registry/records.ts";
import { type Cause, transition } from "../registry/status.ts";
import type { Writable } from "../registry/transaction.ts";
import { noWrites, type Writes } from "../registry/writes.ts";
import type { Edit } from "./edit.ts";
import type { Source } from "./source.ts";

export interface Edited {
  /** As they are afterwards. */
  details: Details;
  changed: boolean;
}

/** Applies all of it or none, with one entry in history. Undefined if there is no such device. */
export async function editDevice(
  source: Source,
  id: string,
  edit: Edit,
): Promise<Edited | undefined> {
  return (await patiently(() => editDevices(source, [id], edit))).at(0);
}

/** In one transaction. Gives those that exist. */
export function editDevices(
  { store, lostAfter }: Source,
  ids: string[],
  edit: Edit,
): Promise<Edited[]> {
  return store.transaction(async (transaction) => {
    const devices = [...(await transaction.load(ids)).values()].filter(exists);
    const writes = noWrites();
    const edited = devices.map((device) => addEdit(writes, device, edit, lostAfter));
    await transaction.write(writes);
    return edited;
  });
}

function addEdit(writes: Writes, before: Device, edit: Edit, setting: LostAfter): Edited {
  const { id, status_id: old } = before.details;
  const after = withTimeout(withPins(before, edit), edit);
  const { status_id, type } = transition(old, statusCause(after, edit, setting));
  const details = { ...after.details, status_id };
  const change = changedValues(id, valuesOf(before), valuesOf({ ...after, details }));
  const changed = Object.keys(change.new).length > 0;
  if (after.notes !== before.notes) writes.notes.set(id, after.notes);
  if (PINNABLE.some((field) => field in change.new)) writes.devices.update.push(details);
  else if (status_id !== old) writes.statuses.push(details);
  if (changed) {
    writes.history.insert.push({ device_id: id, time: Date.now(), type, changes: [change] });
  }
  return { details, changed };
}

function withPins(device: Device, edit: Edit): Device {
  const details = { ...device.details };
  const pinned = { ...device.notes?.pinned };
  const announced = { ...device.notes?.announced };
  for (const field of PINNABLE) {
    const value = edit[field];
    if (value === undefined) continue;
    const devicesOwn = announced[field] ?? details[field];
    details[field] = value ?? devicesOwn;
    pinned[field] = value ?? undefined;
    announced[field] = value === null ? undefined : devicesOwn;
  }
  return { ...device, details, notes: amended(device.notes, { pinned, announced }) };
}

function withTimeout(device: Device, { lost_after }: Edit): Device {
  if (lost_after === undefined) return device;
  return { ...device, notes: amended(device.notes, { lostAfter: lost_after ?? undefined }) };
}

function statusCause({ details, notes, presence }: Device, edit: Edit, setting: LostAfter): Cause {
  if (edit.disabled) return "disabled";
  // A device that announces only at boot would otherwise stay lost under its new timeout.
  if (details.status_id === STATUS.lost && edit.lost_after !== undefined) {
    const due = isDue(timeoutOf(notes, setting), presence?.last_seen ?? 0, Date.now());
    if (!due) return "notSilent";
  }
  return edit.disabled === false ? "enabled" : "edited";
}

function valuesOf({ details, notes }: Device): Values {
  return {
    ...Object.fromEntries(PINNABLE.map((field) => [field, details[field]])),
    status: codeName(STATUS, details.status_id),
    pinned: pinnedFields(notes).join(", "),
    lost_after: ownTimeout(notes?.lostAfter),
  };
}

function ownTimeout(ms: number | undefined): string {
  if (ms === undefined) return "default";
  return ms === NEVER ? "off" : formatDuration(ms);
}

/** Deletes every row under these ids, even if a device's own row is gone. Gives how many had any. */
export function forget(store: Writable, ids: string[]): Promise<number> {
  return store.transaction(async (transaction) => {
    const all = [...(await transaction.load(ids)).values()];
    const writes = noWrites();
    for (const list of LISTS) {
      writes[list].delete = all.flatMap((stored) => stored[list].map(({ id }) => id));
    }
    writes.devices.delete = ids;
    writes.presence.delete = ids;
    writes.history.delete = ids;
    for (const id of ids) writes.notes.set(id, undefined);
    await transaction.write(writes);
    return all.filter(hasRows).length;
  });
}

function hasRows({ details, presence, sensors, actors }: Stored): boolean {
  return details !== undefined || presence !== undefined || sensors.length + actors.length > 0;
}

/** As {@link forget}, waiting a while for a lock. */
export async function forgetOne(store: Writable, id: string): Promise<boolean> {
  return await patiently(() => forget(store, [id])) > 0;
}
