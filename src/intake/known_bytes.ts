/**
 * Spares a heartbeat its parsing and comparison.
 *
 * After an announcement is stored, we remember a hash of its bytes and a digest of the device's
 * rows. If the same bytes come again and the rows still have that digest, nothing can have changed.
 * The digest is read anew for every message, so it does not matter who else edits the rows.
 */
import { hash } from "node:crypto";
import type { Clock, WallTime } from "../lib/clock.ts";
import { Recent } from "../lib/recent.ts";
import { RETAINED_WARNING } from "../protocol/salvage.ts";
import type { IntakeStore, IntakeTransaction } from "../registry/parts/intake.ts";
import type { Presence, TimeoutNotes } from "../registry/records.ts";
import { addSeen, noWrites } from "../registry/writes.ts";
import { datesOf, isOvertaken } from "./arrival.ts";
import type { Message } from "./backlog.ts";
import { needsExactTime, notesAfterGap, type Rules } from "./batch.ts";
import type { Item, Parser } from "./item.ts";
import type { Result } from "./result.ts";

export interface KnownDevice {
  id: string;
  mac: string;
  digest: string;
  /** What is noted of its interval, if anything. */
  pace: TimeoutNotes | undefined;
}

export interface KnownBytesOptions {
  store: IntakeStore;
  clock: Clock;
  parser: Parser;
  isWaiting(id: string): boolean;
  transaction<T>(work: (transaction: IntakeTransaction, rules: Rules) => Promise<T>): Promise<T>;
}

interface Heartbeat {
  message: Message;
  device: KnownDevice;
}

export interface Sifted {
  /** Stored by the shortcut. */
  heartbeats: Heartbeat[];
  /** All others, parsed and in order. */
  items: Item[];
}

export class KnownBytes {
  /** By the hash of the payload. */
  readonly #known = new Recent<string, KnownDevice>(100_000);

  constructor(readonly options: KnownBytesOptions) {}

  async sift(batch: Message[]): Promise<Sifted> {
    const { parser } = this.options;
    // Redeliveries must be compared with all that came with them, so none takes the shortcut.
    const known = batch.map((one) => batch[0].redelivered ? undefined : this.#recall(one));
    const parsed = batch.map((message, i) => known[i] ? undefined : parser.parse(message));
    const stored = await this.#storeHeartbeats(
      known.flatMap((device, i) => device ? { message: batch[i], device } : []),
      parsed.filter((one) => one !== undefined),
    );
    const sifted: Sifted = { heartbeats: [], items: [] };
    batch.forEach((message, i) => {
      const device = known[i];
      if (device && stored.has(device.id)) {
        parser.heard(device.id, message);
        sifted.heartbeats.push({ message, device });
      } else sifted.items.push(parsed[i] ?? parser.parse(message));
    });
    return sifted;
  }

  remember({ message, delivery }: Item, result: Result): void {
    // That warning does not follow from the bytes.
    if (delivery?.warnings?.includes(RETAINED_WARNING)) return;
    if (!message.hash || !("device" in result) || !result.device?.presence) return;
    const { details, presence, notes } = result.device;
    // With a flap score, each heartbeat changes the notes.
    if (notes?.unrest) return;
    const digest = this.options.store.digestOf(result.device);
    if (!digest) return;
    const pace = notes && { rhythm: notes.rhythm, trial: notes.trial };
    const device = { id: details.id, mac: presence.mac_address, digest, pace };
    this.#known.set(message.hash, device);
  }

  #recall(message: Message): KnownDevice | undefined {
    const isCut = message.size > message.payload.length;
    if (message.retained || message.publishedRetained || isCut) return undefined;
    message.hash = hash("sha1", message.payload, "hex");
    return this.#known.get(message.hash);
  }

  /** Gives the ids of those that it has stored. `others` is the rest of the batch. */
  async #storeHeartbeats(known: Heartbeat[], others: Item[]): Promise<Set<string>> {
    const { clock, isWaiting, transaction } = this.options;
    if (known.length === 0) return new Set();
    // A device's messages must keep their order, so one with any other message takes no shortcut.
    const busy = new Set<string>();
    for (const { delivery } of others) {
      // An invalid message may be from any device.
      if (!delivery) return new Set();
      busy.add(delivery.announcement.device.id).add(delivery.announcement.mac_address);
    }
    const free = known.filter(({ device: { id, mac } }) =>
      !busy.has(id) && !busy.has(mac) && !isWaiting(id)
    );
    if (free.length === 0) return new Set();
    // After a failure they go the long way, which knows what to do about it.
    return await transaction((tx, rules) => storeUnchanged(tx, free, clock, rules)).catch(() =>
      new Set()
    );
  }
}

/** Stores the last-seen of those devices that are still as we remember them, and gives their ids. */
async function storeUnchanged(
  transaction: IntakeTransaction,
  known: Heartbeat[],
  clock: Clock,
  rules: Rules,
): Promise<Set<string>> {
  const { now, reading, sightings } = rules;
  const dates = datesOf(known.map(({ message }) => message), clock);
  /** For each device, the date of its latest message. */
  const unchanged = new Map<string, WallTime>();
  known.forEach(({ device }, i) => unchanged.set(device.id, dates[i]));
  const ids = [...unchanged.keys()];
  const presences = await transaction.presences(ids);
  const digests = await transaction.digests(ids);
  known.forEach(({ device }, i) => {
    const presence = presences.get(device.id);
    const same = presence?.mac_address === device.mac && digests.get(device.id) === device.digest;
    if (!same || bearsOnInterval(device, presence, dates[i], rules)) unchanged.delete(device.id);
  });
  const writes = noWrites();
  unchanged.forEach((last_seen, id) => {
    const presence = presences.get(id);
    const heard = { last_seen, heard_at: reading };
    if (!presence || isOvertaken(last_seen, presence, now)) return;
    if (sightings?.defer(presence, heard)) return;
    sightings?.drop(id);
    addSeen(writes, id, heard);
  });
  await transaction.write(writes);
  return new Set(unchanged.keys());
}

/** Whether this heartbeat matters for learning the device's interval. */
function bearsOnInterval(
  { pace }: KnownDevice,
  stored: Presence,
  time: WallTime,
  rules: Rules,
): boolean {
  const presence = rules.sightings?.fresh(stored) ?? stored;
  return needsExactTime(pace, rules) || notesAfterGap(pace, presence, false, time, rules) !== pace;
}
