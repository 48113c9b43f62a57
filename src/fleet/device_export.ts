/** Devices with all that is stored of them, as a copy or a restore reads and compares them. */
import { isDeepStrictEqual } from "node:util";
import { LISTS } from "../protocol/announcement.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { LivenessStore, LivenessTransaction } from "../registry/parts/liveness.ts";
import type { NoticeStore, NoticeTransaction } from "../registry/parts/notices.ts";
import type { DeviceExport, Upkeep, UpkeepTransaction } from "../registry/parts/upkeep.ts";
import type { Device } from "../registry/records.ts";
import type { Writable } from "../registry/transaction.ts";
import { differing } from "../registry/writes.ts";

const PAGE = 200;

/** A registry, as a copy or a restore needs it. */
export type Registry =
  & Writable<LivenessTransaction & NoticeTransaction & UpkeepTransaction>
  & DeviceFinder
  & NoticeStore
  & Pick<LivenessStore, "spans">
  & Pick<Upkeep, "exports" | "clientSuffix" | "referrers">;

export function idsOf(devices: Device[]): string[] {
  return devices.map(({ details }) => details.id);
}

export async function exportsById(
  store: Registry,
  ids: string[],
): Promise<Map<string, DeviceExport>> {
  return byId(await store.exports({ ids }));
}

export function byId(devices: DeviceExport[]): Map<string, DeviceExport> {
  return new Map(devices.map((device) => [device.details.id, device]));
}

/** Without NULs, which MySQL keeps in a text, Postgres refuses and SQLite's driver cuts it at. */
export async function* pages(
  store: Registry,
  droppedNuls?: (id: string) => void,
): AsyncGenerator<DeviceExport[]> {
  let devices = await store.exports({ limit: PAGE });
  while (devices.length > 0) {
    for (const device of devices) if (dropNuls(device)) droppedNuls?.(device.details.id);
    yield devices;
    devices = await store.exports({ after: devices[devices.length - 1].details, limit: PAGE });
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

/** The first part in which they differ, in words; undefined if they are the same. */
export function differingPart(a: DeviceExport, b: DeviceExport | undefined): string | undefined {
  if (!b || !isDeepStrictEqual(a.details, b.details)) return "details";
  // A listening time means something only in its own registry, and an older format has no beats.
  const times = ({ presence }: DeviceExport): unknown =>
    presence && [presence.mac_address, presence.first_seen, presence.last_seen];
  if (!isDeepStrictEqual(times(a), times(b))) return "times";
  if (!isDeepStrictEqual(a.notes, b.notes)) return "notes";
  if (!isDeepStrictEqual(a.history, b.history)) return "events";
  return LISTS.find((list) => differing(a[list], b[list]).length > 0);
}
