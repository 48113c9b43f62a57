/** For a backup that replaces a whole registry: brings over what that has heard and told since. */
import type { WallTime } from "../lib/clock.ts";
import { STATUS } from "../protocol/announcement.ts";
import { type Told, toldById } from "../registry/notices.ts";
import type { LivenessStore } from "../registry/parts/liveness.ts";
import type { DeviceExport } from "../registry/parts/upkeep.ts";
import { UNCOUNTED } from "../registry/records.ts";
import { noWrites } from "../registry/writes.ts";
import { addListening, withTold } from "./handover.ts";
import { merged } from "./merge.ts";
import { transfer } from "./transfer.ts";
import { exportsById, idsOf, pages, type Registry } from "./device_export.ts";

type Both = Registry & LivenessStore;

/**
 * `live` may be damaged, or missing. What cannot be read of it is taken from the backup, and the
 * first cause of that is given back.
 */
export async function carryOver(
  live: Both | undefined,
  restored: Both,
  time: WallTime,
): Promise<unknown> {
  let failure: unknown;
  const salvaged = async <T>(read: (store: Both) => Promise<T>): Promise<T | undefined> => {
    try {
      return live && await read(live);
    } catch (error) {
      failure ??= error;
    }
  };
  const notifier = await salvaged((store) => store.notifierState());
  const toldNow = toldById(await salvaged((store) => store.told("all")) ?? []);
  const hasNotified = notifier !== undefined || toldNow.size > 0;
  const told = new Map<string, Told | undefined>();
  if (hasNotified) {
    for (const { device } of await restored.told("all")) told.set(device.id, undefined);
  }
  for (const [id, one] of toldNow) told.set(id, one);
  const leases = {
    insert: await salvaged((store) => store.leases()) ?? [],
    delete: (await restored.leases()).map(({ id }) => id),
  };
  await restored.transaction(async (transaction) => {
    await transaction.notifierState();
    await transaction.write({ ...noWrites(), told, notifier, leases });
  });
  await addListening(restored, await salvaged((store) => store.spans()) ?? []);

  async function* mergedPages(): AsyncGenerator<DeviceExport[]> {
    for await (const page of pages(restored)) {
      const readable = await salvaged((store) => exportsById(store, idsOf(page)));
      yield page.map((saved) => {
        const { id } = saved.details;
        const present = readable ? readable.get(id) : asTold(saved, toldNow.get(id));
        const device = merged(saved, present, time);
        return hasNotified ? withTold(device, present, saved.told) : device;
      });
    }
  }
  await transfer(mergedPages(), restored, { combine: (device) => device });
  return failure;
}

/** Where a device's rows cannot be read, the record of its loss may still say when it was heard. */
function asTold(saved: DeviceExport, told: Told | undefined): DeviceExport | undefined {
  if (!told || !saved.presence) return undefined;
  const last_seen = told.device.last_seen ?? saved.presence.last_seen;
  return {
    ...saved,
    details: { ...saved.details, status_id: STATUS.lost },
    presence: { ...saved.presence, last_seen, heard_at: UNCOUNTED },
  };
}
