/** The one loop behind `copy`, `backup` and `restore`: brings pages of whole devices into a store. */
import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../lib/errors.ts";
import { LISTS } from "../protocol/announcement.ts";
import { bisect } from "../registry/bisect.ts";
import { Refusal } from "../registry/errors.ts";
import type { DeviceExport } from "../registry/parts/upkeep.ts";
import { patiently } from "../registry/patience.ts";
import { idsByList, leftOut, listsKeeping, withKept } from "../registry/referrers.ts";
import type { Transaction } from "../registry/transaction.ts";
import { addDifference, differing, noWrites, type Writes } from "../registry/writes.ts";
import { byId, differingPart, exportsById, idsOf, type Registry } from "./device_export.ts";

export interface TransferOptions {
  /** The device as it is to be stored. `present` is as the target has it, under its lock. */
  combine(incoming: DeviceExport, present: DeviceExport | undefined): DeviceExport;
  /** It only counts. */
  isTrial?: boolean;
  /** Hears of a device that the target will not take. Unset, the first of them ends all. */
  failed?(device: DeviceExport, error: Error): void;
  progress?(devices: number): void;
}

export interface TransferReport {
  added: number;
  overwritten: number;
  identical: number;
  /** Sensors and actors that only the target had, on devices that were overwritten. */
  componentsDeleted: number;
}

interface Pair {
  present: DeviceExport | undefined;
  wanted: DeviceExport;
}

/** Its message says all. */
class NotAsWritten extends Refusal {}

/**
 * Each page is merged, written and read back in one transaction. So a heartbeat comes wholly before
 * or after it, and an interrupted run leaves only whole devices and can be repeated.
 */
export async function transfer(
  pages: AsyncIterable<DeviceExport[]> | DeviceExport[][],
  target: Registry,
  { combine, isTrial, failed, progress }: TransferOptions,
): Promise<TransferReport> {
  const report = { added: 0, overwritten: 0, identical: 0, componentsDeleted: 0 };
  const paired = (
    page: DeviceExport[],
    stored: Map<string, DeviceExport>,
    reader: Pick<Transaction, "referrers">,
  ): Promise<Pair[]> =>
    keepingWhatIsReferredTo(
      reader,
      page.map((incoming) => {
        const present = stored.get(incoming.details.id);
        return { present, wanted: combine(incoming, present) };
      }),
    );
  const onlyCount = async (page: DeviceExport[]): Promise<void> =>
    count(report, await paired(page, await exportsById(target, idsOf(page)), target));
  const write = async (page: DeviceExport[]): Promise<void> => {
    const pairs = await target.transaction(async (transaction) => {
      const pairs = await paired(page, byId(await transaction.exports(idsOf(page))), transaction);
      const changed = pairs.filter(needsWriting);
      await transaction.write(writesFor(changed));
      const written = changed.map(({ wanted }) => wanted);
      requireAsWritten(written, byId(await transaction.exports(idsOf(written))));
      return pairs;
    });
    count(report, pairs);
  };
  const alone = async (device: DeviceExport, cause: unknown): Promise<void> => {
    // If it is `combine` that objects, this throws its error as it is.
    await onlyCount([device]);
    if (!failed) throw explained(device, cause);
    failed(device, explained(device, cause));
  };
  for await (const page of pages) {
    if (isTrial) await onlyCount(page);
    else await bisect(target, page, (some) => patiently(() => write(some)), alone);
    progress?.(report.added + report.overwritten + report.identical);
  }
  return report;
}

/** As after an announcement, a component stays if another table refers to it. */
async function keepingWhatIsReferredTo(
  reader: Pick<Transaction, "referrers">,
  pairs: Pair[],
): Promise<Pair[]> {
  const leaving = pairs.map(({ present, wanted }) => present ? [...leftOut(present, wanted)] : []);
  const referrers = await reader.referrers(idsByList(leaving.flat()));
  return pairs.map(({ present, wanted }, i) => {
    const kept = leaving[i].flatMap(({ list, id }) => {
      const tables = referrers[list].get(id);
      return tables ? [{ list, id, tables }] : [];
    });
    if (!present || kept.length === 0) return { present, wanted };
    const whole = { ...wanted, ...listsKeeping(present, wanted, kept) };
    const notes = withKept(whole, [...wanted.notes?.kept ?? [], ...kept]);
    return { present, wanted: { ...whole, notes } };
  });
}

function count(report: TransferReport, pairs: Pair[]): void {
  for (const { present, wanted } of pairs) {
    if (!present) report.added++;
    else if (!differingPart(wanted, present)) report.identical++;
    else {
      report.overwritten++;
      const changes = LISTS.flatMap((list) => differing(present[list], wanted[list]));
      report.componentsDeleted += changes.filter(({ now }) => !now).length;
    }
  }
}

function needsWriting({ present, wanted }: Pair): boolean {
  return differingPart(wanted, present) !== undefined ||
    wanted.presence?.heard_at !== present?.presence?.heard_at ||
    wanted.presence?.beats !== present?.presence?.beats ||
    !isDeepStrictEqual(wanted.told, present?.told);
}

function writesFor(pairs: Pair[]): Writes {
  const writes = noWrites();
  for (const { present, wanted } of pairs) {
    const { id } = wanted.details;
    addDifference(writes, present ?? { sensors: [], actors: [] }, wanted);
    writes.notes.set(id, wanted.notes);
    if (!isDeepStrictEqual(wanted.told, present?.told)) writes.told.set(id, wanted.told);
    writes.presence.delete.push(id);
    if (wanted.presence) writes.presence.insert.push(wanted.presence);
    writes.history.delete.push(id);
    writes.history.insert.push(...wanted.history.toReversed());
  }
  return writes;
}

function requireAsWritten(written: DeviceExport[], readBack: Map<string, DeviceExport>): void {
  for (const device of written) {
    const { id } = device.details;
    const part = differingPart(device, readBack.get(id));
    if (!part) continue;
    throw new NotAsWritten(
      `device ${id} did not read back from the target as it was written: its ${part} ` +
        "differ, as when a trigger or a column's type changes values",
    );
  }
}

function explained({ details }: DeviceExport, cause: unknown): Error {
  if (cause instanceof NotAsWritten) return cause;
  const verb = cause instanceof Refusal ? "refused" : "cannot take";
  return new Error(`the target ${verb} device ${details.id}: ${messageOf(cause)}`, { cause });
}
