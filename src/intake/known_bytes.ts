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
import type { Item } from "./item.ts";
import { learn } from "./rhythm.ts";

export interface Known {
  id: string;
  mac: string;
  digest: string;
  rhythm: number | undefined;
}

export class KnownBytes {
  readonly #known = new Recent<string, Known>(100_000);

  constructor(readonly store: Store) {}

  recall(message: Queued): Known | undefined {
    if (message.retained || message.size > message.payload.length) return undefined;
    return this.#known.get(message.hash = hash("sha1", message.payload, "hex"));
  }

  remember({ message }: Item, { state }: Result): void {
    // While either is noted, each heartbeat changes the notes.
    if (!message.hash || !state || state.notes?.unrest || state.notes?.trial) return;
    const digest = this.store.digestOf(state as Device);
    const [id, mac, rhythm] = [state.details!.id, state.presence!.mac_address, state.notes?.rhythm];
    if (digest) this.#known.set(message.hash, { id, mac, digest, rhythm });
  }

  /** Stores the heartbeats of the devices for which all of `known` still holds, and gives their ids. */
  async confirm(transaction: Transaction, known: Known[], rules: Rules): Promise<Set<string>> {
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
