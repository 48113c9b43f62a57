/** Puts a backup's devices into a database server, where other tables may refer to its rows. */
import type { Clock } from "../lib/clock.ts";
import type { DeviceExport } from "../registry/parts/upkeep.ts";
import { countByStatus, total } from "./census.ts";
import { beginHandover } from "./handover.ts";
import { transfer, type TransferReport } from "./transfer.ts";
import { pages, type Registry } from "./device_export.ts";

export interface RestoreReport extends TransferReport {
  /** Devices that only the server has. They stay. */
  kept: number;
  /** One for each device that the server would not take. */
  errors: string[];
}

/** Without `write`, it only counts. */
export async function restoreDevices(
  backup: Registry,
  server: Registry,
  { write, clock }: { write: boolean; clock: Clock },
): Promise<RestoreReport> {
  const onServer = total(await countByStatus(server));
  const { combine, finish } = await beginHandover(backup, server, { isBackup: true, clock });
  const again: DeviceExport[][] = [];
  const report = await transfer(pages(backup), server, {
    combine,
    isTrial: !write,
    failed: (device) => again.push([device]),
  });
  // A component may have belonged to a device that has only now been restored.
  const errors: string[] = [];
  await transfer(again, server, { combine, failed: (_, error) => errors.push(error.message) });
  if (write) await finish();
  return { ...report, kept: onServer - report.overwritten - report.identical, errors };
}
