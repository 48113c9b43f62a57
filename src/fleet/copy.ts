/** Copies a registry between stores, a page of whole devices at a time. */
import { messageOf } from "../lib/errors.ts";
import { bisect } from "../registry/bisect.ts";
import { Refusal } from "../registry/errors.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import { patiently } from "../registry/patience.ts";
import type { Writable } from "../registry/transaction.ts";
import { addDifference, noWrites } from "../registry/writes.ts";
import { compare, differingPart, idsOf, pages, type Whole, wholeById } from "./whole.ts";

const EXAMPLES = 3;

export interface CopyOptions {
  overwrite: boolean;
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
  source: DeviceFinder & Writable,
  target: DeviceFinder & Writable,
  options: CopyOptions,
): Promise<CopyReport> {
  const targetIsEmpty = (await target.find({ limit: 1 })).length === 0;
  if (!options.overwrite && !targetIsEmpty) await refuseConflicts(source, target, options);

  const report = { added: 0, overwritten: 0, identical: 0 };
  for await (const page of pages(source, options.droppedNuls)) {
    const { missing, different } = await compare(page, target);
    if (different.length > 0 && !options.overwrite) {
      throw new CopyConflict(different.length, idsOf(different).slice(0, EXAMPLES));
    }
    await writeWhole(target, [...missing, ...different], (_, error) => Promise.reject(error));
    report.added += missing.length;
    report.overwritten += different.length;
    report.identical += page.length - missing.length - different.length;
    options.progress?.("copying", report.added + report.overwritten + report.identical);
  }
  return report;
}

async function refuseConflicts(
  source: DeviceFinder & Writable,
  target: DeviceFinder & Writable,
  options: CopyOptions,
): Promise<void> {
  let seen = 0;
  let conflicts = 0;
  let examples: string[] = [];
  for await (const page of pages(source)) {
    const { different } = await compare(page, target);
    conflicts += different.length;
    examples = [...examples, ...idsOf(different)].slice(0, EXAMPLES);
    seen += page.length;
    options.progress?.("comparing", seen);
  }
  if (conflicts > 0) throw new CopyConflict(conflicts, examples);
}

/** Writes them, and reads them back. One that the target will not take goes to `failed`. */
export async function writeWhole(
  target: DeviceFinder & Writable,
  devices: Whole[],
  failed: (device: Whole, error: Error) => unknown,
): Promise<void> {
  if (devices.length === 0) return;
  const written = new Set(devices);
  const together = (some: Whole[]): Promise<void> => patiently(() => replace(target, some));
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

function replace(target: DeviceFinder & Writable, devices: Whole[]): Promise<void> {
  return target.transaction(async (transaction) => {
    const ids = idsOf(devices);
    const state = await transaction.load(ids);
    const writes = noWrites();
    writes.presence.delete = ids;
    writes.history.delete = ids;
    for (const device of devices) {
      addDifference(writes, state.get(device.details.id), device);
      writes.notes.set(device.details.id, device.notes);
      if (device.presence) writes.presence.insert.push(device.presence);
      writes.history.insert.push(...device.history.toReversed());
    }
    await transaction.write(writes);
  });
}
