/** Devices that are lost or have just come back, each with the time of that. */
import type { WallTime } from "../lib/clock.ts";
import { unique } from "../lib/lists.ts";
import { STATUS } from "../protocol/announcement.ts";
import type { Summary } from "../registry/notices.ts";
import { isHearing, latestLoss } from "../registry/records.ts";
import type { Source } from "./source.ts";

const LOSSES_READ = 25;
const RETURNS = { withinMs: 3_600_000, most: 200 };

/** Without a time if another program has set the status. */
export type Dated = Summary & { time: WallTime | undefined };

/** Some of those that are lost unexpectedly there, the latest first. */
export async function lossesIn({ store, clock }: Source, location: string): Promise<Dated[]> {
  const query = { location, status: STATUS.lost, notExpectedAt: clock.wall(), limit: LOSSES_READ };
  const ids = (await store.find(query)).map(({ id }) => id);
  const histories = await store.history(ids, "of status");
  return [...(await store.summaries(ids)).values()]
    .map((device) => ({ ...device, time: latestLoss(histories.get(device.id))?.time }))
    .sort((a, b) => (b.time ?? 0) - (a.time ?? 0));
}

/** Those that have been heard again after a loss that was trouble, the latest first. */
export async function recentReturns({ store, clock }: Source): Promise<Dated[]> {
  const since = clock.wall() - RETURNS.withinMs;
  const events = await store.findEvents({ type: "recovered", since, limit: RETURNS.most });
  const ids = unique(events.map(({ device_id }) => device_id));
  const [devices, histories] = [await store.summaries(ids), await store.history(ids, "of status")];
  return ids.flatMap((id) => {
    const device = devices.get(id);
    const [latest, before] = histories.get(id) ?? [];
    const [loss] = before?.changes ?? [];
    const wasTrouble = !loss?.expected && loss?.new?.excused !== "yes";
    const isBack = device?.status_id === STATUS.ok && latest && isHearing(latest);
    return isBack && wasTrouble ? [{ ...device, time: latest.time }] : [];
  });
}
