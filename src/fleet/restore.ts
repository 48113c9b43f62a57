/** Puts a backup's devices into a database server, where other tables may refer to its rows. */
import { LISTS } from "../protocol/announcement.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { Writable } from "../registry/transaction.ts";
import { differing } from "../registry/writes.ts";
import { total } from "./census.ts";
import { type CopyReport, writeWhole } from "./copy.ts";
import { differingPart, idsOf, pages, type Whole, wholeById } from "./whole.ts";

export interface RestoreReport extends CopyReport {
  /** Devices that only the server has. They stay. */
  kept: number;
  /** Sensors and actors that only the server has, on devices that the backup has too. */
  componentsDeleted: number;
  /** One for each device that the server would not take. */
  errors: string[];
}

/** Without `write`, it only counts. */
export async function restoreDevices(
  backup: DeviceFinder & Writable,
  server: DeviceFinder & Writable,
  { write }: { write: boolean },
): Promise<RestoreReport> {
  const onServer = total(await server.counts());
  const counts = { added: 0, overwritten: 0, identical: 0, componentsDeleted: 0 };
  const again: Whole[] = [];
  for await (const page of pages(backup)) {
    const present = await wholeById(server, idsOf(page));
    const changed: Whole[] = [];
    for (const saved of page) {
      const now = present.get(saved.details.id);
      const device = withLaterLastSeen(saved, now);
      if (!differingPart(device, now)) counts.identical++;
      else {
        counts[now ? "overwritten" : "added"]++;
        counts.componentsDeleted += now ? deletedComponents(now, device) : 0;
        changed.push(device);
      }
    }
    if (write) await writeWhole(server, changed, (device) => again.push(device));
  }
  // A component may have belonged to a device that has only now been restored.
  const errors: string[] = [];
  for (const device of again) {
    await writeWhole(server, [device], (_, error) => errors.push(error.message));
  }
  return { ...counts, kept: onServer - counts.overwritten - counts.identical, errors };
}

/** With the backup's older times, a worker that has been listening would find the fleet lost. */
function withLaterLastSeen(saved: Whole, now: Whole | undefined): Whole {
  if (!saved.presence || !now?.presence) return saved;
  const last_seen = Math.max(saved.presence.last_seen, now.presence.last_seen);
  return { ...saved, presence: { ...saved.presence, last_seen } };
}

function deletedComponents(now: Whole, saved: Whole): number {
  return LISTS.flatMap((list) => differing(now[list], saved[list])).filter((pair) => !pair.now)
    .length;
}
