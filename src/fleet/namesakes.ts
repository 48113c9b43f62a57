/** Tells apart the devices that have one name in one location. */
import { unique } from "../lib/lists.ts";
import { macDigits } from "../protocol/ids.ts";
import type { Summary } from "../registry/notices.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import { locationKey } from "../registry/records.ts";

const DIGITS = 6;

export type Named = Pick<Summary, "id" | "name" | "location" | "mac_address">;

/** What is to follow a device's name: nothing, or the end of its MAC, as in " (7b012c)". */
export type Suffix = (device: Named) => string;

/** For these devices. One that has been forgotten is told apart from the others among them. */
export async function suffixesFor(
  store: Pick<DeviceFinder, "namesakes">,
  devices: Named[],
): Promise<Suffix> {
  const keyOf = (one: Pick<Named, "name" | "location">): string =>
    JSON.stringify([one.name, locationKey(one)]);
  const stored = Map.groupBy(await store.namesakes(unique(devices.map(({ name }) => name))), keyOf);
  const given = Map.groupBy(devices, keyOf);
  return (device) => {
    const count = (stored.get(keyOf(device)) ?? []).reduce((sum, { count }) => sum + count, 0);
    if (count < 2 && !given.get(keyOf(device))?.some(({ id }) => id !== device.id)) return "";
    const { id, mac_address: mac } = device;
    return ` (${mac ? macDigits(mac).slice(-DIGITS) : id.slice(0, DIGITS)})`;
  };
}
