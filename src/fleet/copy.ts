/** Copies a registry to another store, or into a backup. */
import type { Clock } from "../lib/clock.ts";
import { Refusal } from "../registry/errors.ts";
import type { DeviceExport } from "../registry/parts/upkeep.ts";
import { beginHandover } from "./handover.ts";
import { transfer, type TransferReport } from "./transfer.ts";
import { differingPart, pages, type Registry } from "./device_export.ts";

const EXAMPLES = 3;

export interface CopyOptions {
  overwrite: boolean;
  clock: Clock;
  /** Keeps the devices' listening times, which a restore compares. The target must be empty. */
  asBackup?: boolean;
  progress?(phase: "comparing" | "copying", devices: number): void;
  /** Hears of each device that is copied without the NULs in its texts. */
  droppedNuls?(id: string): void;
}

/** The target holds other data for some devices. Nothing of theirs was written. */
export class CopyConflict extends Refusal {
  constructor(ids: string[]) {
    const examples = ids.slice(0, EXAMPLES).join(", ");
    super(`the target holds different data for ${ids.length} device(s): ${examples}`);
  }
}

/** Devices that only the target has are left alone. */
export async function copyRegistry(
  source: Registry,
  target: Registry,
  options: CopyOptions,
): Promise<Omit<TransferReport, "componentsDeleted">> {
  const { overwrite, clock, asBackup, progress, droppedNuls } = options;
  const targetIsEmpty = (await target.find({ limit: 1 })).length === 0;
  if (!overwrite && !targetIsEmpty) await refuseConflicts(source, target, options);

  const handover = await beginHandover(source, target, { isBackup: false, clock });
  const { added, overwritten, identical } = await transfer(pages(source, droppedNuls), target, {
    combine(incoming, present): DeviceExport {
      if (!overwrite && conflicts(incoming, present)) throw new CopyConflict([incoming.details.id]);
      return asBackup ? incoming : handover.combine(incoming, present);
    },
    progress: (devices) => progress?.("copying", devices),
  });
  await handover.finish();
  return { added, overwritten, identical };
}

function conflicts(incoming: DeviceExport, present: DeviceExport | undefined): boolean {
  return present !== undefined && differingPart(incoming, present) !== undefined;
}

async function refuseConflicts(
  source: Registry,
  target: Registry,
  { progress }: CopyOptions,
): Promise<void> {
  const ids: string[] = [];
  await transfer(pages(source), target, {
    isTrial: true,
    combine(incoming, present): DeviceExport {
      if (conflicts(incoming, present)) ids.push(incoming.details.id);
      return incoming;
    },
    progress: (devices) => progress?.("comparing", devices),
  });
  if (ids.length > 0) throw new CopyConflict(ids);
}
