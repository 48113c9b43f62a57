/** For a backup that replaces a whole registry: brings over what that has heard and told since. */
import type { WallTime } from "../lib/clock.ts";
import { STATUS } from "../protocol/announcement.ts";
import { isSameReceiver, type Told } from "../registry/notices.ts";
import type { LivenessStore } from "../registry/parts/liveness.ts";
import type { Whole } from "../registry/parts/upkeep.ts";
import { UNCOUNTED } from "../registry/records.ts";
import { noWrites } from "../registry/writes.ts";
import { replaceWhole } from "./copy.ts";
import { merged } from "./merge.ts";
import { idsOf, pages, type Registry, wholeById } from "./whole.ts";

type Both = Registry & LivenessStore;

/**
 * `present` may be damaged, or missing. What cannot be read of it is taken from the backup, and
 * the first cause of that is given back.
 */
export async function carryOver(
  present: Both | undefined,
  restored: Both,
  time: WallTime,
): Promise<unknown> {
  let failure: unknown;
  const salvaged = async <T>(read: (store: Both) => Promise<T>): Promise<T | undefined> => {
    try {
      return present && await read(present);
    } catch (error) {
      failure ??= error;
    }
  };
  const state = await salvaged((store) => store.notifierState());
  const leases = await salvaged((store) => store.leases()) ?? [];
  const toldNow = byId(await salvaged((store) => store.told("all")) ?? []);
  const savedState = await restored.notifierState();
  const hasSameReceiver = isSameReceiver(state?.receiver, savedState?.receiver);

  const told = new Map<string, Told | undefined>();
  for (const { device } of await restored.told("all")) told.set(device.id, undefined);
  for (const [id, one] of toldNow) told.set(id, one);
  for await (const page of pages(restored)) {
    const now = await salvaged((store) => wholeById(store, idsOf(page)));
    const devices = page.map((saved) => {
      const { id } = saved.details;
      const incoming = hasSameReceiver ? saved : { ...saved, told: undefined };
      return merged(incoming, now ? now.get(id) : asTold(saved, toldNow.get(id)), time);
    });
    await replaceWhole(restored, devices);
    for (const { details, told: one } of devices) if (one) told.set(details.id, one);
  }

  const oldLeases = (await restored.leases()).map(({ id }) => id);
  await restored.transaction(async (transaction) => {
    await transaction.notifierState();
    const writes = { ...noWrites(), told, notifier: state };
    await transaction.write({ ...writes, leases: { insert: leases, delete: oldLeases } });
  });
  return failure;
}

function byId(all: Told[]): Map<string, Told> {
  return new Map(all.map((one) => [one.device.id, one]));
}

/** Where a device's rows cannot be read, the record of its loss may still say when it was heard. */
function asTold(saved: Whole, told: Told | undefined): Whole | undefined {
  if (!told || !saved.presence) return undefined;
  const last_seen = told.device.last_seen ?? saved.presence.last_seen;
  return {
    ...saved,
    details: { ...saved.details, status_id: STATUS.lost },
    presence: { ...saved.presence, last_seen, heard_at: UNCOUNTED },
    told,
  };
}
