/** What an operator can do to a device. Safe beside a running worker: each locks the device. */
import type { WallTime } from "../lib/clock.ts";
import { isDue, type LostAfter, timeoutOf } from "../liveness/deadline.ts";
import { codeName, type Details, LISTS, STATUS } from "../protocol/announcement.ts";
import type { UpkeepTransaction } from "../registry/parts/upkeep.ts";
import { patiently } from "../registry/patience.ts";
import type { Filter, Moment } from "../registry/queries.ts";
import {
  changedValues,
  type Device,
  exists,
  PINNABLE,
  pinnedFields,
  type Stored,
  UNCOUNTED,
  type Values,
} from "../registry/records.ts";
import { type Cause, transition } from "../registry/status.ts";
import type { Writable } from "../registry/transaction.ts";
import { noWrites, type Writes } from "../registry/writes.ts";
import { knownUpTo } from "./census.ts";
import type { Edit } from "./edit.ts";
import { type Field, FIELD_NAMES, FIELDS } from "./fields.ts";
import type { Source } from "./source.ts";

type Store = Writable<UpkeepTransaction>;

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

/** In one transaction. Gives those that exist and, with a filter, that it still finds. */
export async function editDevices(
  source: Source,
  ids: string[],
  edit: Edit,
  filter?: Filter,
): Promise<Edited[]> {
  const { store, clock, lostAfter } = source;
  const now = { ...await knownUpTo(source), wall: clock.wall() };
  return await store.transaction(async (transaction) => {
    const devices = [
      ...(await transaction.load(await stillFound(transaction, ids, filter))).values(),
    ].filter(exists);
    const writes = noWrites();
    const edited = devices.map((device) => addEdit(writes, device, edit, lostAfter, now));
    await transaction.write(writes);
    return edited;
  });
}

/** A device may have been heard since it was chosen. Under its lock, that can no longer happen. */
async function stillFound(
  transaction: UpkeepTransaction,
  ids: string[],
  filter: Filter | undefined,
): Promise<string[]> {
  if (!filter) return ids;
  await transaction.presences(ids);
  return (await transaction.find({ ...filter, ids })).map(({ id }) => id);
}

function addEdit(
  writes: Writes,
  before: Device,
  edit: Edit,
  setting: LostAfter,
  now: Moment,
): Edited {
  const { id, status_id: old } = before.details;
  const after = withFields(before, edit, now.wall);
  const { status_id, type } = transition(old, statusCause(after, edit, setting, now));
  const details = { ...after.details, status_id };
  const change = changedValues(id, valuesOf(before), valuesOf({ ...after, details }));
  // Even if it is the same as before, the timeout shows that this is no return of the device's own.
  if (type === "recovered") {
    change.old.lost_after = FIELDS.lost_after.recorded(before);
    change.new.lost_after = FIELDS.lost_after.recorded(after);
  }
  const changed = Object.keys(change.new).length > 0;
  if (after.notes !== before.notes) writes.notes.set(id, after.notes);
  if (PINNABLE.some((field) => field in change.new)) writes.devices.update.push(details);
  else if (status_id !== old) writes.statuses.push(details);
  if (changed) {
    writes.history.insert.push({ device_id: id, time: now.wall, type, changes: [change] });
  }
  return { details, changed };
}

function withFields(device: Device, edit: Edit, now: WallTime): Device {
  return FIELD_NAMES.reduce((device, name) => {
    const field: Field<unknown> = FIELDS[name];
    return edit[name] === undefined ? device : field.apply(device, edit[name], now);
  }, device);
}

function statusCause(
  { details, notes, presence }: Device,
  edit: Edit,
  setting: LostAfter,
  now: Moment,
): Cause {
  if (edit.disabled) return "disabled";
  // A device that announces only at boot would otherwise stay lost under its new timeout.
  if (details.status_id === STATUS.lost && edit.lost_after !== undefined) {
    const due = isDue(
      timeoutOf(notes, setting),
      presence ?? { last_seen: 0, heard_at: UNCOUNTED },
      now,
    );
    if (!due) return "notSilent";
  }
  return edit.disabled === false ? "enabled" : "edited";
}

function valuesOf(device: Device): Values {
  return {
    ...Object.fromEntries(FIELD_NAMES.map((name) => [name, FIELDS[name].recorded(device)])),
    status: codeName(STATUS, device.details.status_id),
    pinned: pinnedFields(device.notes).join(", "),
  };
}

/** Deletes every row under these ids, even if a device's own row is gone. Gives how many had any. */
export function forget(store: Store, chosen: string[], filter?: Filter): Promise<number> {
  return store.transaction(async (transaction) => {
    const ids = await stillFound(transaction, chosen, filter);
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
export async function forgetOne(store: Store, id: string): Promise<boolean> {
  return await patiently(() => forget(store, [id])) > 0;
}
