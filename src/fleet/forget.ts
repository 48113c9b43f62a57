/** Deletes devices, or a component that was kept. Safe beside a running worker. */
import { KIND, LISTS } from "../protocol/announcement.ts";
import { Refusal } from "../registry/errors.ts";
import type { UpkeepTransaction } from "../registry/parts/upkeep.ts";
import { patiently } from "../registry/patience.ts";
import type { Filter } from "../registry/queries.ts";
import { type Change, exists, type Stored } from "../registry/records.ts";
import { describeTables, type RowIds, withKept } from "../registry/referrers.ts";
import type { Writable } from "../registry/transaction.ts";
import { noWrites } from "../registry/writes.ts";
import type { WallTime } from "../lib/clock.ts";
import { stillFound } from "./admin.ts";

type Store = Writable<UpkeepTransaction>;

export interface Forgetting {
  /** Also what other tables refer to. Their keys then decide what becomes of their rows. */
  withReadings?: boolean;
}

/** Nothing was deleted. Whoever shows this adds how to ask for it all the same. */
export class HasReadings extends Refusal {
  constructor(tables: string[]) {
    super(`rows in ${describeTables(tables)} refer to it, or may, and could be deleted with it`);
  }
}

async function requireNoReadings(transaction: UpkeepTransaction, ids: RowIds): Promise<void> {
  const found = Object.values(await transaction.referrers(ids));
  const tables = found.flatMap((byId) => [...byId.values()].flat());
  if (tables.length > 0) throw new HasReadings(tables);
}

/** Deletes every row under these ids, even if a device's own row is gone. Gives how many had any. */
export function forget(
  store: Store,
  chosen: string[],
  { filter, withReadings }: Forgetting & { filter?: Filter } = {},
): Promise<number> {
  return store.transaction(async (transaction) => {
    const ids = await stillFound(transaction, chosen, filter);
    const state = await transaction.load(ids);
    const all = [...state.values()];
    const writes = noWrites();
    for (const list of LISTS) {
      writes[list].delete = all.flatMap((stored) => stored[list].map(({ id }) => id));
    }
    if (!withReadings) {
      const devices = ids.filter((id) => exists(state.get(id)));
      const { sensors, actors } = writes;
      await requireNoReadings(transaction, {
        devices,
        sensors: sensors.delete,
        actors: actors.delete,
      });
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
export async function forgetOne(store: Store, id: string, how: Forgetting = {}): Promise<boolean> {
  return await patiently(() => forget(store, [id], how)) > 0;
}

/** Gives the change that went into history; undefined if no component has this id. */
export function forgetComponent(
  store: Store,
  id: string,
  { withReadings, time }: Forgetting & { time: WallTime },
): Promise<Change | undefined> {
  return patiently(() =>
    store.transaction(async (transaction) => {
      const owners = await transaction.owners({ sensors: [id], actors: [id] });
      const device_id = owners.sensors.get(id) ?? owners.actors.get(id);
      if (device_id === undefined) return undefined;
      const stored = (await transaction.load([device_id])).get(device_id);
      const kept = stored.notes?.kept ?? [];
      const list = kept.find((one) => one.id === id)?.list;
      const component = list && stored[list].find((one) => one.id === id);
      if (!component) {
        throw new Refusal(`device ${device_id} still announces ${id}, so it would come back`);
      }
      if (!withReadings) await requireNoReadings(transaction, { [list]: [id] });
      const { name, type, data_type_id } = component;
      const change = { kind: KIND[list], id, old: { name, type, data_type_id }, new: null };
      const writes = noWrites();
      writes[list].delete.push(id);
      writes.notes.set(device_id, withKept(stored, kept.filter((one) => one.id !== id)));
      writes.history.insert.push({ device_id, time, type: "updated", changes: [change] });
      await transaction.write(writes);
      return change;
    })
  );
}
