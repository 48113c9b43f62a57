/** Copies a registry between stores, a page of whole devices at a time. */
import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../lib/errors.ts";
import { LISTS } from "../protocol/announcement.ts";
import { bisect } from "../registry/bisect.ts";
import type { Device, HistoryEntry } from "../registry/records.ts";
import { patiently } from "../registry/patience.ts";
import { Refusal, type Store } from "../registry/store.ts";
import { addDifference, differing, noWrites } from "../registry/writes.ts";

const PAGE = 200;

interface Whole extends Device {
  history: HistoryEntry[];
}

export interface CopyOptions {
  overwrite: boolean;
  progress?(phase: "comparing" | "copying", devices: number): void;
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
  source: Store,
  target: Store,
  options: CopyOptions,
): Promise<CopyReport> {
  const targetIsEmpty = (await target.find({ limit: 1 })).length === 0;
  if (!options.overwrite && !targetIsEmpty) await refuseConflicts(source, target, options);

  const report = { added: 0, overwritten: 0, identical: 0 };
  for await (const page of pages(source)) {
    const { missing, different } = await compare(page, target);
    if (different.length > 0 && !options.overwrite) {
      throw new CopyConflict(different.length, idsOf(different).slice(0, 3));
    }
    await write(target, [...missing, ...different]);
    report.added += missing.length;
    report.overwritten += different.length;
    report.identical += page.length - missing.length - different.length;
    options.progress?.("copying", report.added + report.overwritten + report.identical);
  }
  return report;
}

async function refuseConflicts(source: Store, target: Store, options: CopyOptions): Promise<void> {
  let seen = 0;
  let conflicts = 0;
  let examples: string[] = [];
  for await (const page of pages(source)) {
    const { different } = await compare(page, target);
    conflicts += different.length;
    examples = [...examples, ...idsOf(different)].slice(0, 3);
    seen += page.length;
    options.progress?.("comparing", seen);
  }
  if (conflicts > 0) throw new CopyConflict(conflicts, examples);
}

function idsOf(devices: Device[]): string[] {
  return devices.map(({ details }) => details.id);
}

async function withHistory(store: Store, devices: Device[]): Promise<Whole[]> {
  const history = await store.history(idsOf(devices));
  return devices.map((device) => ({ ...device, history: history.get(device.details.id) ?? [] }));
}

async function* pages(store: Store): AsyncGenerator<Whole[]> {
  let devices = await store.devices({ limit: PAGE });
  while (devices.length > 0) {
    yield await withHistory(store, devices);
    devices = await store.devices({ after: devices[devices.length - 1].details, limit: PAGE });
  }
}

async function compare(
  page: Whole[],
  target: Store,
): Promise<{ missing: Whole[]; different: Whole[] }> {
  const found = await withHistory(target, await target.devices({ ids: idsOf(page) }));
  const inTarget = new Map(found.map((device) => [device.details.id, device]));
  const missing = page.filter(({ details }) => !inTarget.has(details.id));
  const different = page.filter((device) => {
    const other = inTarget.get(device.details.id);
    return other && !same(device, other);
  });
  return { missing, different };
}

function same(a: Whole, b: Whole): boolean {
  return LISTS.every((list) => differing(a[list], b[list]).length === 0) &&
    isDeepStrictEqual([a.details, a.presence, a.notes, a.history], [
      b.details,
      b.presence,
      b.notes,
      b.history,
    ]);
}

async function write(target: Store, devices: Whole[]): Promise<void> {
  if (devices.length === 0) return;
  const together = (some: Whole[]): Promise<void> => patiently(() => replace(target, some));
  await bisect(target, devices, together, ({ details }, cause) => {
    const verb = cause instanceof Refusal ? "refused" : "cannot take";
    throw new Error(`the target ${verb} device ${details.id}: ${messageOf(cause)}`, { cause });
  });
  const { missing, different } = await compare(devices, target);
  const [wrong] = idsOf([...missing, ...different]);
  if (wrong) throw new Error(`device ${wrong} did not read back from the target as it was written`);
}

function replace(target: Store, devices: Whole[]): Promise<void> {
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
