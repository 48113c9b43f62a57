/** Devices with all that is stored of them, as a copy or a restore reads and compares them. */
import { isDeepStrictEqual } from "node:util";
import { LISTS } from "../protocol/announcement.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { Device, HistoryEntry } from "../registry/records.ts";
import { differing } from "../registry/writes.ts";

const PAGE = 200;

export interface Whole extends Device {
  history: HistoryEntry[];
}

export function idsOf(devices: Device[]): string[] {
  return devices.map(({ details }) => details.id);
}

async function withHistory(store: DeviceFinder, devices: Device[]): Promise<Whole[]> {
  const history = await store.history(idsOf(devices));
  return devices.map((device) => ({ ...device, history: history.get(device.details.id) ?? [] }));
}

export async function wholeById(store: DeviceFinder, ids: string[]): Promise<Map<string, Whole>> {
  const found = await withHistory(store, await store.devices({ ids }));
  return new Map(found.map((device) => [device.details.id, device]));
}

/** Without NULs, which MySQL keeps in a text, Postgres refuses and SQLite's driver cuts it at. */
export async function* pages(
  store: DeviceFinder,
  droppedNuls?: (id: string) => void,
): AsyncGenerator<Whole[]> {
  let devices = await store.devices({ limit: PAGE });
  while (devices.length > 0) {
    for (const device of devices) if (dropNuls(device)) droppedNuls?.(device.details.id);
    yield await withHistory(store, devices);
    devices = await store.devices({ after: devices[devices.length - 1].details, limit: PAGE });
  }
}

/** True if it had any. */
function dropNuls({ details, sensors, actors }: Device): boolean {
  let found = false;
  for (const row of [details, ...sensors, ...actors]) {
    for (const [field, value] of Object.entries(row)) {
      if (typeof value !== "string" || !value.includes("\0")) continue;
      Object.assign(row, { [field]: value.replaceAll("\0", "") });
      found = true;
    }
  }
  return found;
}

export async function compare(
  page: Whole[],
  target: DeviceFinder,
): Promise<{ missing: Whole[]; different: Whole[] }> {
  const inTarget = await wholeById(target, idsOf(page));
  const missing = page.filter(({ details }) => !inTarget.has(details.id));
  const different = page.filter((device) => {
    const other = inTarget.get(device.details.id);
    return other && differingPart(device, other);
  });
  return { missing, different };
}

/** The first part in which they differ, in words; undefined if they are the same. */
export function differingPart(a: Whole, b: Whole | undefined): string | undefined {
  if (!b || !isDeepStrictEqual(a.details, b.details)) return "details";
  if (!isDeepStrictEqual(a.presence, b.presence)) return "times";
  if (!isDeepStrictEqual(a.notes, b.notes)) return "notes";
  if (!isDeepStrictEqual(a.history, b.history)) return "events";
  return LISTS.find((list) => differing(a[list], b[list]).length > 0);
}
