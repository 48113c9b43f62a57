/** Copies a registry between stores, a page of whole devices at a time. */
import type { Clock, WallTime } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { bisect } from "../registry/bisect.ts";
import { Refusal } from "../registry/errors.ts";
import { isSameReceiver } from "../registry/notices.ts";
import type { Whole } from "../registry/parts/upkeep.ts";
import { patiently } from "../registry/patience.ts";
import { addDifference, noWrites } from "../registry/writes.ts";
import { merged } from "./merge.ts";
import { differingPart, idsOf, pages, type Registry, wholeById } from "./whole.ts";

const EXAMPLES = 3;
const ROWS_PER_TRANSACTION = 999;

export interface CopyOptions {
  overwrite: boolean;
  clock: Clock;
  /** Keeps the devices' readings, which a restore compares. The target must be empty. */
  asBackup?: boolean;
  progress?(phase: "comparing" | "copying", devices: number): void;
  /** Hears of each device that is copied without the NULs in its texts. */
  droppedNuls?(id: string): void;
}

export interface CopyReport {
  added: number;
  overwritten: number;
  identical: number;
}

/** The target holds other data for some devices. Nothing of theirs was written. */
export class CopyConflict extends Error {
  constructor(count: number, examples: string[]) {
    super(`the target holds different data for ${count} device(s): ${examples.join(", ")}`);
  }
}

/**
 * Each page is one transaction and is read back, so an interrupted copy leaves only whole
 * devices and can be run again. Devices that only the target has are left alone.
 */
export async function copyRegistry(
  source: Registry,
  target: Registry,
  options: CopyOptions,
): Promise<CopyReport> {
  const targetIsEmpty = (await target.find({ limit: 1 })).length === 0;
  if (!options.overwrite && !targetIsEmpty) await refuseConflicts(source, target, options);

  const report = { added: 0, overwritten: 0, identical: 0 };
  const hasSameReceiver = await adoptReceiver(source, target);
  for await (const page of pages(source, options.droppedNuls)) {
    const present = await wholeById(target, idsOf(page));
    const different = conflicting(page, present);
    if (different.length > 0 && !options.overwrite) {
      throw new CopyConflict(different.length, idsOf(different).slice(0, EXAMPLES));
    }
    const changed = options.asBackup
      ? page
      : changedBy(page, present, hasSameReceiver, options.clock.wall());
    await writeWhole(target, changed, (_, error) => Promise.reject(error));
    const added = page.length - present.size;
    report.added += added;
    report.overwritten += changed.length - added;
    report.identical += page.length - changed.length;
    options.progress?.("copying", report.added + report.overwritten + report.identical);
  }
  if (targetIsEmpty && hasSameReceiver) await copyForgotten(source, target);
  return report;
}

function conflicting(page: Whole[], present: Map<string, Whole>): Whole[] {
  return page.filter((device) => {
    const other = present.get(device.details.id);
    return other && differingPart(device, other);
  });
}

/** The devices of the page as they are to be stored, without those that are so already. */
export function changedBy(
  page: Whole[],
  present: Map<string, Whole>,
  hasSameReceiver: boolean,
  now: WallTime,
): Whole[] {
  return page.flatMap((incoming) => {
    const other = present.get(incoming.details.id);
    const device = merged(
      hasSameReceiver ? incoming : { ...incoming, told: undefined },
      other,
      now,
    );
    return differingPart(device, other) ? [device] : [];
  });
}

/**
 * Gives a target that has never notified anyone the source's receiver. True if they have the same
 * one, so that what the source has told holds for the target too.
 */
export async function adoptReceiver(source: Registry, target: Registry): Promise<boolean> {
  const theirs = await source.notifierState();
  if (!theirs) return true;
  return await patiently(() =>
    target.transaction(async (transaction) => {
      const ours = await transaction.notifierState();
      if (ours) return isSameReceiver(ours.receiver, theirs.receiver);
      const { receiver, writtenAt, brokerDown } = theirs;
      await transaction.write({ ...noWrites(), notifier: { receiver, writtenAt, brokerDown } });
      return true;
    })
  );
}

/** The end of a loss is still to be told when the device has been forgotten. */
async function copyForgotten(source: Registry, target: Registry): Promise<void> {
  for (const some of chunks(await source.told("outdated"), ROWS_PER_TRANSACTION)) {
    const existing = await target.summaries(some.map(({ device }) => device.id));
    const forgotten = some.filter(({ device }) => !existing.has(device.id));
    const told = new Map(forgotten.map((one) => [one.device.id, one]));
    await target.transaction((transaction) => transaction.write({ ...noWrites(), told }));
  }
}

async function refuseConflicts(
  source: Registry,
  target: Registry,
  options: CopyOptions,
): Promise<void> {
  let seen = 0;
  let conflicts = 0;
  let examples: string[] = [];
  for await (const page of pages(source)) {
    const different = conflicting(page, await wholeById(target, idsOf(page)));
    conflicts += different.length;
    examples = [...examples, ...idsOf(different)].slice(0, EXAMPLES);
    seen += page.length;
    options.progress?.("comparing", seen);
  }
  if (conflicts > 0) throw new CopyConflict(conflicts, examples);
}

/** Writes them, and reads them back. One that the target will not take goes to `failed`. */
export async function writeWhole(
  target: Registry,
  devices: Whole[],
  failed: (device: Whole, error: Error) => unknown,
): Promise<void> {
  if (devices.length === 0) return;
  const written = new Set(devices);
  const together = (some: Whole[]): Promise<void> => patiently(() => replaceWhole(target, some));
  await bisect(target, devices, together, (device, cause) => {
    written.delete(device);
    const verb = cause instanceof Refusal ? "refused" : "cannot take";
    const message = `the target ${verb} device ${device.details.id}: ${messageOf(cause)}`;
    return failed(device, new Error(message, { cause }));
  });
  const readBack = await wholeById(target, idsOf([...written]));
  for (const device of written) {
    const { id } = device.details;
    const part = differingPart(device, readBack.get(id));
    if (!part) continue;
    const message =
      `device ${id} did not read back from the target as it was written: its ${part} ` +
      "differ, as when a trigger or a column's type changes values";
    await failed(device, new Error(message));
  }
}

export function replaceWhole(target: Registry, devices: Whole[]): Promise<void> {
  return target.transaction(async (transaction) => {
    const ids = idsOf(devices);
    const state = await transaction.load(ids);
    const writes = noWrites();
    writes.presence.delete = ids;
    writes.history.delete = ids;
    for (const device of devices) {
      addDifference(writes, state.get(device.details.id), device);
      writes.notes.set(device.details.id, device.notes);
      if (device.told) writes.told.set(device.details.id, device.told);
      if (device.presence) writes.presence.insert.push(device.presence);
      writes.history.insert.push(...device.history.toReversed());
    }
    await transaction.write(writes);
  });
}
