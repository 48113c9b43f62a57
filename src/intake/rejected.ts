/** Files rejections under the devices that they name. */
import { unique } from "../lib/lists.ts";
import { deviceId } from "../protocol/ids.ts";
import { salvage } from "../protocol/salvage.ts";
import { amended } from "../registry/notes.ts";
import type { IntakeStore } from "../registry/parts/intake.ts";
import { exists } from "../registry/records.ts";
import { noWrites } from "../registry/writes.ts";
import type { Item } from "./item.ts";
import type { Result } from "./result.ts";

interface Rejection {
  /** The id that the message names. */
  id: string | undefined;
  /** The id that its MAC gives. */
  derivedId: string | undefined;
  reasons: string[];
  /** Its place in the batch. */
  index: number;
}

/** Notes each under the device with its id, or else the one last heard with its MAC. */
export async function noteRejections(
  store: IntakeStore,
  items: Item[],
  results: Result[],
): Promise<void> {
  const lastAccepted = new Map<string, number>();
  const rejections: Rejection[] = [];
  for (const [index, { message, delivery }] of items.entries()) {
    const result = results[index];
    const announcement = delivery?.announcement;
    if (result.outcome !== "rejected") {
      if (announcement) lastAccepted.set(announcement.device.id, index);
    } else if (!message.retained) {
      const { id, mac } = announcement
        ? { id: announcement.device.id, mac: announcement.mac_address }
        : salvage(message.payload);
      rejections.push({ id, derivedId: mac && deviceId(mac), reasons: result.reasons, index });
    }
  }
  const claims = await store.claims(unique(rejections.flatMap(({ derivedId }) => derivedId ?? [])));
  claims.sort((a, b) => a.last_seen - b.last_seen);
  const lastHeard = new Map(claims.map(({ derivedId, id }) => [derivedId, id]));
  const suspects = ({ id, derivedId }: Rejection): string[] =>
    [id, derivedId && lastHeard.get(derivedId)].filter((one) => one !== undefined);
  const ids = unique(rejections.flatMap(suspects));
  if (ids.length === 0) return;
  await store.transaction(async (transaction) => {
    const state = await transaction.load(ids);
    const writes = noWrites();
    for (const rejection of rejections) {
      const device = suspects(rejection).map((id) => state.get(id)).find(exists);
      if (!device) continue;
      const { details, notes } = device;
      const { reasons, index } = rejection;
      const acceptedSince = (lastAccepted.get(details.id) ?? index) > index;
      if (acceptedSince) continue;
      const rejected = `its latest message was rejected: ${reasons.join("; ")}`;
      if (rejected === notes?.problems?.rejected) {
        writes.notes.delete(details.id);
      } else writes.notes.set(details.id, amended(notes, { problems: { rejected } }));
    }
    await transaction.write(writes);
  });
}
