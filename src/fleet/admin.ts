/** What an operator can do to a device. Safe beside a running worker: each locks the device. */
import { formatDuration } from "../lib/duration.ts";
import { codeName, LISTS, STATUS } from "../protocol/announcement.ts";
import { amended } from "../registry/notes.ts";
import { patiently } from "../registry/patience.ts";
import { changedValues, type Device, PINNABLE, type Values } from "../registry/records.ts";
import type { Store } from "../registry/store.ts";
import { noWrites } from "../registry/writes.ts";
import type { Edit } from "./edit.ts";

/** Applies all of it or none, with one entry in history. False when there was nothing to do. */
export function editDevice(store: Store, id: string, edit: Edit): Promise<boolean> {
  return patiently(() =>
    store.transaction(async (transaction) => {
      const before = (await transaction.load([id])).get(id) as Device;
      if (!before.details) return false;
      const { details, notes } = edited(before, edit);
      const change = changedValues(id, valuesOf(before), valuesOf({ details, notes }));
      const writes = noWrites();
      if (notes !== before.notes) writes.notes.set(id, notes);
      if (PINNABLE.some((field) => field in change.new)) writes.devices.update.push(details);
      else if ("status" in change.new) writes.statuses.push(details);
      const changed = Object.keys(change.new).length > 0;
      const entry = { device_id: id, time: Date.now(), changes: [change] };
      if (changed) writes.history.insert.push({ ...entry, type: "updated" });
      await transaction.write(writes);
      return changed;
    })
  );
}

type Editable = Pick<Device, "details" | "notes">;

function edited({ details: old, notes, presence }: Device, edit: Edit): Editable {
  const [details, pinned, announced] = [{ ...old }, { ...notes?.pinned }, { ...notes?.announced }];
  for (const field of PINNABLE.filter((field) => edit[field] !== undefined)) {
    const own = announced[field] ?? old[field];
    details[field] = edit[field] ?? own;
    pinned[field] = edit[field] ?? undefined;
    announced[field] = edit[field] === null ? undefined : own;
  }
  const { lost_after: ms, disabled } = edit;
  // A device that announces only at boot would otherwise stay lost under its new timeout.
  const inTime = !!ms && (ms < 0 || Date.now() < (presence?.last_seen ?? 0) + ms);
  const isOk = old.status_id === STATUS.lost
    ? inTime
    : old.status_id === STATUS.disabled && disabled === false;
  details.status_id = disabled ? STATUS.disabled : isOk ? STATUS.ok : old.status_id;
  const lostAfter = ms === undefined ? notes?.lostAfter : ms ?? undefined;
  return { details, notes: amended(notes, { pinned, announced, lostAfter }) };
}

function valuesOf({ details, notes: { pinned = {}, lostAfter: ms } = {} }: Editable): Values {
  return {
    ...Object.fromEntries(PINNABLE.map((field) => [field, details[field]])),
    status: codeName(STATUS, details.status_id),
    pinned: PINNABLE.filter((field) => field in pinned).join(", "),
    lost_after: ms === undefined ? "default" : ms < 0 ? "off" : formatDuration(ms),
  };
}

/** Deletes every row under these ids, even if a device's own row is gone. Gives how many had any. */
export function forget(store: Store, ids: string[]): Promise<number> {
  return store.transaction(async (transaction) => {
    const all = [...(await transaction.load(ids)).values()];
    const writes = noWrites();
    for (const list of LISTS) writes[list].delete = all.flatMap((s) => s[list].map(({ id }) => id));
    writes.devices.delete = writes.presence.delete = writes.history.delete = ids;
    for (const id of ids) writes.notes.set(id, undefined);
    await transaction.write(writes);
    return all.filter((s) => s.details ?? s.presence ?? s.sensors[0] ?? s.actors[0]).length;
  });
}

/** As {@link forget}, waiting a while for a lock. */
export async function forgetOne(store: Store, id: string): Promise<boolean> {
  return await patiently(() => forget(store, [id])) > 0;
}
