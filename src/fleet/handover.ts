/** What goes from one registry to another besides devices: what was told, when we listened, and the session. */
import type { Clock } from "../lib/clock.ts";
import { chunks } from "../lib/lists.ts";
import { isSameReceiver, type Told, toldById } from "../registry/notices.ts";
import type { DeviceExport } from "../registry/parts/upkeep.ts";
import { patiently } from "../registry/patience.ts";
import { joinSpans, type Span, spanChanges, withoutEndings } from "../registry/spans.ts";
import { noWrites } from "../registry/writes.ts";
import type { Registry } from "./device_export.ts";
import { merged } from "./merge.ts";

const ROWS_PER_TRANSACTION = 999;

export interface Handover {
  /** The device as it is to be stored, with what the receiver knows of it. */
  combine(incoming: DeviceExport, present: DeviceExport | undefined): DeviceExport;
  /** To be called once the devices are in. */
  finish(): Promise<void>;
}

/**
 * Only the registry that notified last knows what the receiver believes. That is never a backup,
 * unless the target has not notified at all.
 */
export async function beginHandover(
  source: Registry,
  target: Registry,
  { isBackup, clock }: { isBackup: boolean; clock: Clock },
): Promise<Handover> {
  const [theirs, ours] = [await source.notifierState(), await target.notifierState()];
  const sourceKnows = !ours || (!isBackup && theirs !== undefined &&
    isSameReceiver(theirs.receiver, ours.receiver) && theirs.writtenAt > ours.writtenAt);
  const untoldEnds = toldById(await target.told("outdated"));
  return {
    combine(incoming, present): DeviceExport {
      const device = merged(incoming, present, clock.wall());
      if (sourceKnows) return device;
      return withTold(device, present, present ? present.told : untoldEnds.get(device.details.id));
    },
    async finish(): Promise<void> {
      await addListening(target, await source.spans());
      const clientSuffix = await source.clientSuffix();
      await patiently(() =>
        target.transaction((one) => one.write({ ...noWrites(), clientSuffix }))
      );
      if (!sourceKnows) return;
      await copyForgotten(source, target);
      await patiently(() =>
        target.transaction(async (transaction) => {
          const isAsItWas = (await transaction.notifierState())?.version === ours?.version;
          if (isAsItWas) await transaction.write({ ...noWrites(), notifier: theirs });
        })
      );
    },
  };
}

/** A last-seen that comes from the other side must not pass for a hearing. */
export function withTold(
  device: DeviceExport,
  present: DeviceExport | undefined,
  told: Told | undefined,
): DeviceExport {
  const last_seen = device.presence?.last_seen ?? null;
  if (!told || last_seen === present?.presence?.last_seen) return { ...device, told };
  return { ...device, told: { ...told, device: { ...told.device, last_seen } } };
}

/** That nobody listened before a restore or a copy is no news. */
export function addListening(target: Registry, more: Span[]): Promise<void> {
  return patiently(() =>
    target.transaction(async (transaction) => {
      const stored = await transaction.spans();
      const all = withoutEndings(joinSpans([...stored, ...more]), () => true);
      await transaction.write({ ...noWrites(), spans: spanChanges(stored, all) });
    })
  );
}

/** The end of a loss is still to be told when the device has been forgotten. */
async function copyForgotten(source: Registry, target: Registry): Promise<void> {
  for (const some of chunks(await source.told("outdated"), ROWS_PER_TRANSACTION)) {
    const existing = await target.summaries(some.map(({ device }) => device.id));
    const told = toldById(some.filter(({ device }) => !existing.has(device.id)));
    await target.transaction((transaction) => transaction.write({ ...noWrites(), told }));
  }
}
