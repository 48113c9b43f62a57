/** Keeps the retained `fleet` topic in step with the registry. */
import { byName } from "../fleet/census.ts";
import type { Condition } from "../lib/condition.ts";
import { retryWarning } from "../lib/retry_warning.ts";
import { pause } from "../lib/time.ts";
import type { Link } from "../mqtt/link.ts";
import { STATUS } from "../protocol/announcement.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import { type Lookout, TICK_MS } from "./lookout.ts";
import { listed } from "./news.ts";

const MOST_LOST = 100;

export async function keepFleetTopic(
  { store, database, link }: { store: DeviceFinder; database: Condition; link: Link },
  lookout: Lookout,
  signal: AbortSignal,
): Promise<void> {
  const warn = retryWarning("cannot update the fleet topic");
  while (!signal.aborted) {
    try {
      if (database.up && lookout.takeLook()) link.publishFleet(await payload(store));
    } catch (error) {
      // An outage has been logged as one already.
      if (database.up && !signal.aborted) warn(error);
    }
    await pause(TICK_MS, signal);
  }
}

async function payload(store: DeviceFinder): Promise<string> {
  const counts = await store.counts();
  const places = counts.has(STATUS.lost)
    ? await store.find({ status: STATUS.lost, sort: "name", limit: MOST_LOST })
    : [];
  const devices = await store.summaries(places.map(({ id }) => id));
  const lost = places.flatMap(({ id }) => devices.get(id) ?? []).map((device) => listed(device));
  return JSON.stringify({ counts: byName(counts), lost });
}
