/** Applies many announcements in one transaction, with the result they would have one by one. */
import { STATUS } from "../protocol/announcement.ts";
import type { Change, HistoryEntry, Notes, Stored } from "../registry/records.ts";
import { addStatus } from "../registry/status.ts";
import type { Transaction } from "../registry/store.ts";
import { addDifference } from "../registry/writes.ts";
import { type Delivery, deviceIds, markSuperseded } from "./delivery.ts";
import { Ownership } from "./ownership.ts";
import { assess } from "./problems.ts";
import { reconcile } from "./reconcile.ts";
import { learn } from "./rhythm.ts";
import type { Sightings } from "./sightings.ts";
import { Step } from "./step.ts";

export interface Result {
  outcome: "created" | "updated" | "unchanged" | "ignored" | "rejected";
  /** What went into history. A rejected message has one when it brought a lost device back. */
  entry?: HistoryEntry;
  reasons?: string[];
  /** Its problems before and after. */
  noted?: Record<"was" | "is", Notes["problems"]>;
  /** How many warnings a change came with. */
  warnings?: number;
  /** From what was announced to what the database made of it, where that differs. */
  altered?: Change[];
  /** The device as this announcement wants it. */
  state?: Stored;
}

export interface Rules {
  now: number;
  keepDisabled: boolean;
  /** When this worker started. */
  startedAt?: number;
  /** Whether we have listened throughout the last `ms`. Unset, no rhythm is learnt. */
  listened?(ms: number): boolean;
  sightings?: Sightings;
  /** See {@link Step.write}. */
  explain?: boolean;
}

/** Returns one result for each delivery, in order. */
export async function applyBatch(
  transaction: Transaction,
  deliveries: Delivery[],
  rules: Rules,
): Promise<Result[]> {
  const state = await transaction.load(deviceIds(deliveries));
  for (const stored of state.values()) {
    stored.presence &&= rules.sightings?.fresh(stored.presence) ?? stored.presence;
  }
  markSuperseded(deliveries, state, rules.keepDisabled);
  const ownership = new Ownership();
  let plan: Plan, results: Result[];
  do {
    plan = new Plan(state, ownership, rules);
    results = deliveries.map(plan.add, plan);
  } while (!await ownership.verify(transaction));
  for (const step of plan.finish()) await step.write(transaction, rules.explain ?? false);
  return results.map((result) =>
    result.entry?.changes.length === 0 ? { outcome: "unchanged", altered: result.altered } : result
  );
}

/** Works out the writes, with no I/O. */
class Plan {
  /** A device that changes twice starts another, so the database sees, and can refuse, each state. */
  readonly #steps = [new Step()];
  readonly #state: Map<string, Stored>;
  readonly #heard = new Set<string>();

  constructor(
    readonly loaded: Map<string, Stored>,
    readonly ownership: Ownership,
    readonly rules: Rules,
  ) {
    this.#state = new Map(loaded);
  }

  add(delivery: Delivery): Result {
    const { announcement, retained, superseded, refused } = delivery;
    const { device: { id }, mac_address: mac } = announcement;
    if (retained && this.#state.get(id)!.details) return { outcome: "ignored" };
    if (superseded) return { outcome: "unchanged" };

    const before = this.#timed(id, delivery);
    const { wanted, changes, type } = reconcile(before, delivery, this.rules.keepDisabled);
    const reasons = refused ??
      (changes.length > 0 ? this.ownership.claim(announcement, changes) : []);
    if (reasons.length > 0) {
      return { outcome: "rejected", reasons, entry: this.#onlyHeard(delivery) };
    }
    const { notes, warnings } = assess(before, delivery, changes, this.rules.startedAt ?? 0);
    const same = changes.length === 0 && notes === before.notes;
    this.#hear(id, same ? before : { ...before, ...wanted, notes }, mac);
    const state = this.#state.get(id);
    const noted = notes && { was: before.notes?.problems, is: notes.problems };
    if (changes.length === 0) return { outcome: "unchanged", noted, state };

    const step = this.#stepFor(id);
    const entry = { device_id: id, time: this.rules.now, type, changes };
    addDifference(step.writes, before, wanted);
    if (type === "created") {
      step.writes.history.insert.push(entry);
      return { outcome: "created", entry, noted, warnings, state };
    }
    const ifUnchanged = (): Notes | undefined => assess(before, delivery, [], Infinity).notes;
    const update = {
      ifUnchanged,
      outcome: "updated",
      entry,
      noted,
      warnings,
      state,
      before,
      wanted,
      mac,
    } as const;
    step.updates.push(update);
    return update;
  }

  finish(): Step[] {
    const { presence: rows, seen, notes } = this.#steps.at(-1)!.writes;
    const last_seen = seen.time = this.rules.now;
    for (const id of this.#heard) {
      const [before, after] = [this.loaded.get(id)!, this.#state.get(id)!];
      const [old, now] = [before.presence, after.presence!];
      // Notes outlive a device that another program has deleted.
      if (after.notes !== before.notes || (old && !before.details)) notes.set(id, after.notes);
      // A gap on trial must be measured exactly, also by another worker.
      if (this.rules.sightings?.take(id, last_seen, after === before && !after.notes?.trial)) {
        continue;
      }
      if (!old) rows.insert.push(now);
      else if (old.mac_address === now.mac_address) seen.ids.push(id);
      else rows.update.push({ ...now, last_seen });
    }
    return this.#steps;
  }

  /** The device, with what the time since its last announcement teaches. */
  #timed(id: string, { redelivered }: Delivery): Stored {
    const stored = this.#state.get(id)!;
    const { now, listened } = this.rules;
    const { details, presence } = stored;
    if (!listened || !details || !presence || this.#heard.has(id)) return stored;
    const own = !redelivered && listened(now - presence.last_seen);
    const notes = learn(stored.notes, presence, now, own);
    if (notes !== stored.notes) this.#state.set(id, { ...stored, notes });
    return this.#state.get(id)!;
  }

  /** A known device whose content is refused is alive all the same. */
  #onlyHeard({ announcement, keepStatus }: Delivery): HistoryEntry | undefined {
    const { id } = announcement.device;
    const stored = this.#state.get(id)!;
    const { details, presence } = stored;
    if (!details) return undefined;
    const recovers = details.status_id === STATUS.lost && !keepStatus;
    // A copy even if nothing changes: only an untouched device's sighting may wait.
    const next = { ...stored, details: recovers ? { ...details, status_id: STATUS.ok } : details };
    this.#hear(id, next, presence?.mac_address ?? announcement.mac_address);
    if (!recovers) return undefined;
    return addStatus(this.#stepFor(id).writes, details, STATUS.ok, this.rules.now);
  }

  #hear(id: string, stored: Stored, mac_address: string): void {
    this.#heard.add(id);
    if (stored.presence?.mac_address !== mac_address) {
      const { now } = this.rules;
      const presence = { id, first_seen: now, last_seen: now, ...stored.presence, mac_address };
      stored = { ...stored, presence };
    }
    this.#state.set(id, stored);
  }

  #stepFor(id: string): Step {
    if (this.#steps.at(-1)!.devices.has(id)) this.#steps.push(new Step());
    this.#steps.at(-1)!.devices.add(id);
    return this.#steps.at(-1)!;
  }
}
