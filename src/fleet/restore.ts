/** Puts a backup's devices into a database server, where other tables may refer to its rows. */
import type { Clock } from "../lib/clock.ts";
import { LISTS } from "../protocol/announcement.ts";
import type { Whole } from "../registry/parts/upkeep.ts";
import { differing } from "../registry/writes.ts";
import { total } from "./census.ts";
import { adoptReceiver, changedBy, type CopyReport, writeWhole } from "./copy.ts";
import { idsOf, pages, type Registry, wholeById } from "./whole.ts";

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
  backup: Registry,
  server: Registry,
  { write, clock }: { write: boolean; clock: Clock },
): Promise<RestoreReport> {
  const onServer = total(await server.counts());
  const counts = { added: 0, overwritten: 0, identical: 0, componentsDeleted: 0 };
  const again: Whole[] = [];
  const hasSameReceiver = write && await adoptReceiver(backup, server);
  for await (const page of pages(backup)) {
    const present = await wholeById(server, idsOf(page));
    const changed = changedBy(page, present, hasSameReceiver, clock.wall());
    counts.identical += page.length - changed.length;
    for (const device of changed) {
      const now = present.get(device.details.id);
      counts[now ? "overwritten" : "added"]++;
      counts.componentsDeleted += now ? deletedComponents(now, device) : 0;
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

function deletedComponents(now: Whole, saved: Whole): number {
  return LISTS.flatMap((list) => differing(now[list], saved[list])).filter((pair) => !pair.now)
    .length;
}
