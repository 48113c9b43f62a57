/**
 * Spares a heartbeat its parsing and comparison. What is remembered is that these bytes change
 * nothing in rows with this digest. That stays true whoever edits the rows, so nothing need ever be
 * forgotten: the digest is read again for every message.
 */
import { hash } from "node:crypto";
import { Recent } from "../lib/recent.ts";
import type { Device } from "../registry/records.ts";
import type { Store, Transaction } from "../registry/store.ts";
import { noWrites } from "../registry/writes.ts";
import type { Queued } from "./backlog.ts";
import type { Result, Rules } from "./batch.ts";
import type { Item, Parser } from "./item.ts";
import { learn } from "./rhythm.ts";

export interface Known {
  id: string;
  mac: string;
  digest: string;
  rhythm: number | undefined;
}

interface Around {
  store: Store;
  parser: Parser;
  isWaiting(id: string): boolean;
  transaction<T>(work: (transaction: Transaction, rules: Rules) => Promise<T>): Promise<T>;
}

export class KnownBytes {
  readonly #known = new Recent<string, Known>(100_000);

  constructor(readonly around: Around) {}

  /** For each message, its device if it is now stored as a heartbeat, or else the parsed item. */
  async sift(batch: Queued[]): Promise<(Known | Item)[]> {
    const { parser, isWaiting, transaction } = this.around;
    // Redeliveries must be seen side by side with all that came with them.
    const known = batch.map((one) => batch[0].redelivered ? undefined : this.#recall(one));
    const items = batch.map((message, i) => known[i] ? undefined : parser.parse(message));
    if (!known.some(Boolean)) return items as Item[];
    // A device's messages keep their order, and an invalid one may be from any device.
    const others = items.filter(Boolean).map((item) => item!.delivery?.announcement);
    const busy = new Set(others.flatMap((one) => [one?.device.id, one?.mac_address]));
    const free = known.filter((one): one is Known =>
      !!one && !busy.has(undefined) && !busy.has(one.id) && !busy.has(one.mac) && !isWaiting(one.id)
    );
    // After a failure they go the long way, which knows what to do about it.
    const same = free.length > 0 &&
      await transaction((tx, rules) => this.#confirm(tx, free, rules)).catch(() => false as const);
    return batch.map((message, i) => {
      const device = known[i];
      if (!device || !same || !same.has(device.id)) return items[i] ?? parser.parse(message);
      parser.heard(device.id, message);
      return device;
    });
  }

  #recall(message: Queued): Known | undefined {
    if (message.retained || message.size > message.payload.length) return undefined;
    return this.#known.get(message.hash = hash("sha1", message.payload, "hex"));
  }

  remember({ message }: Item, { state }: Result): void {
    // While either is noted, each heartbeat changes the notes.
    if (!message.hash || !state || state.notes?.unrest || state.notes?.trial) return;
    const digest = this.around.store.digestOf(state as Device);
    const [id, mac, rhythm] = [state.details!.id, state.presence!.mac_address, state.notes?.rhythm];
    if (digest) this.#known.set(message.hash, { id, mac, digest, rhythm });
  }

  /** Stores the heartbeats of the devices for which all of `known` still holds, and gives their ids. */
  async #confirm(transaction: Transaction, known: Known[], rules: Rules): Promise<Set<string>> {
    const { now, listened, sightings } = rules;
    const same = new Set(known.map(({ id }) => id));
    const ids = [...same];
    const [presences, digests] = [await transaction.presences(ids), await transaction.digests(ids)];
    for (const { id, mac, digest, rhythm } of known) {
      const [presence, notes] = [presences.get(id), listened && { rhythm }];
      const holds = presence?.mac_address === mac && digests.get(id) === digest &&
        (!notes || learn(notes, sightings?.fresh(presence) ?? presence, now, true) === notes);
      if (!holds) same.delete(id);
    }
    const seen = { time: now, ids: [...same].filter((id) => !sightings?.take(id, now, true)) };
    await transaction.write({ ...noWrites(), seen });
    return same;
  }
}
