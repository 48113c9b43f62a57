/** What an operator can do to a device. Safe beside a running worker: each locks the device. */
import type { WallTime } from "../lib/clock.ts";
import { isDue, type LostAfter, timeoutOfStored } from "../liveness/deadline.ts";
import { excuseFor } from "../liveness/expected.ts";
import { codeName, type Details, STATUS } from "../protocol/announcement.ts";
import { amended } from "../registry/notes.ts";
import type { UpkeepTransaction } from "../registry/parts/upkeep.ts";
import { patiently } from "../registry/patience.ts";
import type { Filter, Moment } from "../registry/queries.ts";
import {
  changedValues,
  type Device,
  type Excuse,
  excusedValue,
  exists,
  latestLoss,
  type Notes,
  PINNABLE,
  pinnedFields,
  UNCOUNTED,
  type Values,
} from "../registry/records.ts";
import { type Cause, transition } from "../registry/status.ts";
import { noWrites, type Writes } from "../registry/writes.ts";
import { knownUpTo } from "./census.ts";
import type { Edit } from "./edit.ts";
import { type Field, FIELD_NAMES, FIELDS } from "./fields.ts";
import { describeTooShort } from "./off_wording.ts";
import type { Source } from "./source.ts";

export interface Edited {
  /** As they are afterwards. */
  details: Details;
  changed: boolean;
  /** If the edit bears on its off-times, and one of them excuses nothing. */
  warning?: string;
}

/** With the time of its latest loss, if it has not come back since. */
type Dated = Device & { lostAt: WallTime | undefined };

/** Applies all of it or none, with one entry in history. Undefined if there is no such device. */
export async function editDevice(
  source: Source,
  id: string,
  edit: Edit,
): Promise<Edited | undefined> {
  return (await patiently(() => editEach(source, [id], () => edit))).at(0);
}

/** In one transaction. Gives those that exist and, with a filter, that it still finds. */
export async function editEach(
  source: Source,
  ids: string[],
  editOf: (id: string) => Edit,
  filter?: Filter,
): Promise<Edited[]> {
  const now = await momentOf(source);
  return await source.store.transaction(async (transaction) => {
    const state = await transaction.load(await stillFound(transaction, ids, filter));
    return await editLocked(
      transaction,
      [...state.values()].filter(exists),
      editOf,
      source.lostAfter,
      now,
    );
  });
}

export async function momentOf(source: Source): Promise<Moment> {
  return { ...await knownUpTo(source), wall: source.clock.wall() };
}

/** For devices that this transaction has loaded. */
export async function editLocked(
  transaction: UpkeepTransaction,
  devices: Device[],
  editOf: (id: string) => Edit,
  setting: LostAfter,
  now: Moment,
): Promise<Edited[]> {
  const writes = noWrites();
  const notOk = devices.filter(({ details }) => details.status_id !== STATUS.ok);
  const histories = await transaction.statusChanges(notOk.map(({ details }) => details.id));
  const edited = devices.map((device) => {
    const { id } = device.details;
    const before = { ...device, lostAt: latestLoss(histories.get(id))?.time };
    return addEdit(writes, before, editOf(id), setting, now);
  });
  await transaction.write(writes);
  return edited;
}

/** A device may have been heard since it was chosen. Under its lock, that can no longer happen. */
export async function stillFound(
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
  before: Dated,
  edit: Edit,
  setting: LostAfter,
  now: Moment,
): Edited {
  const { id, status_id: old } = before.details;
  const edited = withFields(before, edit, now.wall);
  const { status_id, type } = transition(
    old,
    statusCause({ ...edited, lostAt: before.lostAt }, edit, setting, now),
  );
  const details = { ...edited.details, status_id };
  const timeout = timeoutOfStored(edited, setting);
  const bearsOnOffTimes = edit.off !== undefined || edit.lost_after !== undefined ||
    old !== status_id;
  let excuse = before.notes?.excuse;
  if (bearsOnOffTimes) excuse = excuseAfterEdit(edited.notes, timeout, before.lostAt, now.wall);
  if (status_id !== STATUS.lost) excuse = undefined;
  const after = { ...edited, details, notes: amended(edited.notes, { excuse }) };
  const staysLost = status_id === STATUS.lost;
  const change = changedValues(id, valuesOf(before, staysLost), valuesOf(after, staysLost));
  // Even if it is the same as before, the timeout shows that this is no return of the device's own.
  if (type === "recovered") {
    change.old.lost_after = FIELDS.lost_after.recorded(before);
    change.new.lost_after = FIELDS.lost_after.recorded(after);
  }
  const changed = Object.keys(change.new).length > 0;
  if (after.notes !== before.notes) writes.notes.set(id, after.notes);
  if (PINNABLE.some((field) => field in change.new)) writes.devices.update.push(details);
  else if (status_id !== old) writes.statuses.push(details);
  // The next sweep begins to count anew, if it still has a timeout.
  const isWatchedAnew = edit.lost_after !== undefined && status_id !== STATUS.lost;
  if (before.watchedFrom !== undefined && isWatchedAnew) writes.presence.delete.push(id);
  if (changed) {
    writes.history.insert.push({ device_id: id, time: now.wall, type, changes: [change] });
  }
  const warning = edit.off || edit.lost_after
    ? describeTooShort(after.notes?.off, timeout)
    : undefined;
  return { details, changed, warning };
}

/** The loss is judged again. One whose off-time is long over gets no new time to wake in. */
function excuseAfterEdit(
  notes: Notes | undefined,
  timeout: number | undefined,
  lossTime: WallTime | undefined,
  now: WallTime,
): Excuse | undefined {
  const { off, excuse: old } = notes ?? {};
  const decidedAt = old?.since ?? lossTime;
  const excuse = decidedAt === undefined ? undefined : excuseFor(off, timeout, decidedAt);
  if (excuse?.until === undefined) return undefined;
  if (excuse.until === old?.until) return old;
  return now < excuse.until + (timeout ?? 0) ? excuse : undefined;
}

function withFields(device: Device, edit: Edit, now: WallTime): Device {
  return FIELD_NAMES.reduce((device, name) => {
    const field: Field<unknown> = FIELDS[name];
    return edit[name] === undefined ? device : field.apply(device, edit[name], now);
  }, device);
}

function statusCause(
  device: Dated,
  edit: Edit,
  setting: LostAfter,
  now: Moment,
): Cause {
  if (edit.disabled) return "disabled";
  // A device that announces only at boot would otherwise stay lost under its new timeout.
  if (device.details.status_id === STATUS.lost && edit.lost_after !== undefined) {
    const timeout = timeoutOfStored(device, setting);
    // After a copy only the clock can tell its silence, and not if that is behind.
    const { heard_at, last_seen = 0 } = device.presence ?? {};
    const isUnknown = heard_at === UNCOUNTED && last_seen > now.wall;
    if (timeout === undefined || !(isUnknown || isDue(timeout, device, now))) return "notSilent";
  }
  if (edit.disabled !== false) return "edited";
  const isUnheard = device.lostAt !== undefined &&
    (device.presence?.last_seen ?? 0) <= device.lostAt;
  const isStillLost = isUnheard && isDue(timeoutOfStored(device, setting), device, now);
  return isStillLost ? "enabledStillLost" : "enabled";
}

function valuesOf(device: Device, staysLost: boolean): Values {
  return {
    ...Object.fromEntries(FIELD_NAMES.map((name) => [name, FIELDS[name].recorded(device)])),
    status: codeName(STATUS, device.details.status_id),
    pinned: pinnedFields(device.notes).join(", "),
    ...staysLost && excusedValue(device.notes?.excuse),
  };
}
