/** Applies many announcements in one transaction, with the result they would have one by one. */
import { CLOCKS_APART_MS, type ListeningTime, type WallTime } from "../lib/clock.ts";
import { type LostAfter, timeoutOfStored } from "../liveness/deadline.ts";
import { afterBeat, firstBeat } from "../liveness/heartbeat.ts";
import { learn } from "../liveness/rhythm.ts";
import type { DeferredLastSeen } from "../liveness/deferred_last_seen.ts";
import { STATUS } from "../protocol/announcement.ts";
import {
  type Device,
  exists,
  isOwnLoss,
  type Kept,
  latestLoss,
  Loaded,
  type Notes,
  type Presence,
  type Stored,
} from "../registry/records.ts";
import { amended } from "../registry/notes.ts";
import { NO_UNBROKEN_LISTENING } from "../registry/queries.ts";
import { leftOut, withKept } from "../registry/referrers.ts";
import { addStatus, transition } from "../registry/status.ts";
import type { Transaction } from "../registry/transaction.ts";
import { addDifference, addSeen } from "../registry/writes.ts";
import { isOvertaken } from "./arrival.ts";
import { type Delivery, deviceIds, markSuperseded } from "./delivery.ts";
import { Keeping, stillKept } from "./keeping.ts";
import { Ownership } from "./ownership.ts";
import { afterReplay, assess } from "./problems.ts";
import { reconcile, type Reconciled } from "./reconcile.ts";
import { isReplay, notingRetained } from "./replay.ts";
import type { Changed, Result } from "./result.ts";
import { Step } from "./step.ts";

export interface Rules {
  now: WallTime;
  /** The same moment, in listening time. */
  listened: ListeningTime;
  /** We have listened without a break since then. */
  unbrokenFrom?: ListeningTime;
  keepDisabled: boolean;
  /** Deletes a component that is left out, whatever refers to it. */
  deleteReadings?: boolean;
  /** When this worker started. */
  startedAt?: WallTime;
  lostAfter?: LostAfter;
  deferred?: DeferredLastSeen;
  /** Whether a device's next heartbeat may go to another worker. */
  inShareGroup?: boolean;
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
    stored.presence &&= rules.deferred?.fresh(stored.presence) ?? stored.presence;
  }
  markSuperseded(deliveries, state, rules.keepDisabled);
  const lostAlone = rules.lostAfter === "auto" ? await lostAloneAmong(transaction, state) : [];
  const ownership = new Ownership();
  const keeping = new Keeping();
  while (true) {
    const plan = new Plan(state, lostAlone, ownership, keeping, rules);
    let results = deliveries.map((delivery) => plan.add(delivery));
    const holds = [await ownership.verify(transaction), await keeping.verify(transaction)];
    if (holds.includes(false)) {
      ownership.forgetPlan();
      continue;
    }
    for (const step of plan.finish()) {
      const corrections = await step.write(transaction, rules.explain ?? false);
      if (corrections.size > 0) results = results.map((one) => corrections.get(one) ?? one);
    }
    return results;
  }
}

async function lostAloneAmong(transaction: Transaction, state: Loaded): Promise<string[]> {
  const lost = [...state.keys()].filter((id) => state.get(id).details?.status_id === STATUS.lost);
  const histories = await transaction.statusChanges(lost);
  return lost.filter((id) => {
    const loss = latestLoss(histories.get(id));
    return !loss || isOwnLoss(loss);
  });
}

/** Another worker can measure a gap only if the last-seen before it has been written. */
export function needsExactTime(notes: Notes | undefined, { inShareGroup }: Rules): boolean {
  return !!inShareGroup && notes?.trial !== undefined;
}

interface Hearing {
  presence: Presence;
  time: WallTime;
  /** Nothing about the device changes in this batch but its last-seen. */
  heartbeatOnly: boolean;
}

/** Works out the writes, with no I/O. */
class Plan {
  /** Each change of a device is in a step of its own, so the database sees, and can refuse, it. */
  readonly #steps = [new Step()];
  /** No later change goes before this step, because it may take an id that is freed there. */
  #earliest = 0;
  /** As it will be once all that is planned so far is written. */
  readonly #state: Loaded;
  readonly #heard = new Map<string, Hearing>();

  constructor(
    readonly loaded: Loaded,
    readonly lostAlone: string[],
    readonly ownership: Ownership,
    readonly keeping: Keeping,
    readonly rules: Rules,
  ) {
    this.#state = new Loaded(loaded);
  }

  add(delivery: Delivery): Result {
    const { announcement, superseded, stage } = delivery;
    const { device: { id }, mac_address: mac } = announcement;
    const { now, startedAt = 0 } = this.rules;
    const time = this.#timeOf(delivery);
    const stored = this.#state.get(id);
    if (stored.details && isReplay(stored.notes, delivery)) {
      return this.#ignoreReplay(id, stored, delivery);
    }
    if (superseded || (stored.details && isOvertaken(time, stored.presence, now))) {
      return { outcome: "unchanged" };
    }

    const before = this.#withIntervalLearnt(stored, delivery);
    if (stage.store !== "whole") return this.#reject(before, delivery, stage.reasons);
    const { wanted, changes, type, kept } = this.#reconcile(before, delivery);
    const reasons = changes.length > 0 ? this.ownership.claim(announcement, changes) : [];
    if (reasons.length > 0) return this.#reject(before, delivery, reasons);

    // The first message since our start is treated with care. An earlier release may have stored
    // its ids unchecked, and its stored last-seen is as old as our absence was long.
    const isFirst = !before.presence || before.presence.last_seen < startedAt;
    const checkIds = changes.length > 0 || isFirst;
    const completed = (notes: Notes | undefined): Notes | undefined =>
      withKept({ ...before, notes: notingRetained(notes, delivery) }, kept);
    const assessed = assess(before, delivery, changes, { checkIds });
    const notes = completed(assessed.notes);
    const heartbeatOnly = changes.length === 0 && notes === stored.notes && !isFirst;
    const device = this.#hear({ ...before, ...wanted, notes }, mac, delivery, heartbeatOnly);
    const problems = (notes ?? before.notes) &&
      { was: before.notes?.problems, are: notes?.problems };
    if (changes.length === 0) return { outcome: "unchanged", problems };

    const outcome = type === "created" ? "created" : "updated";
    const entry = { device_id: id, time, type, changes };
    const planned: Changed = { outcome, entry, problems, warnings: assessed.warnings, device };
    const step = this.#stepFor(id);
    addDifference(step.writes, before, wanted);
    if (changes.some((change) => !change.new)) this.#earliest = this.#steps.indexOf(step);
    if (outcome === "created") step.writes.history.insert.push(entry);
    else {
      step.updates.push({
        before,
        wanted,
        mac,
        planned,
        notesIfUnchanged: () => completed(assess(before, delivery, [], { checkIds: true }).notes),
      });
    }
    return planned;
  }

  /** Adds the notes and last-seen of every device that was heard, and gives the steps. */
  finish(): Step[] {
    const { listened, deferred } = this.rules;
    const { writes } = this.#lastStep;
    for (const [id, { presence, time, heartbeatOnly }] of this.#heard) {
      const { beats, last_beat } = presence;
      const heard = { last_seen: time, heard_at: listened, beats, last_beat };
      const before = this.loaded.get(id);
      const { notes } = this.#state.get(id);
      // Another program has deleted the device, and left our old notes on it behind.
      const wasDeleted = before.presence && !before.details;
      if (notes !== before.notes || wasDeleted) writes.notes.set(id, notes);
      const mayWait = heartbeatOnly && !needsExactTime(notes, this.rules);
      if (mayWait && deferred?.defer(presence, heard)) continue;
      deferred?.drop(id);
      if (before.watchedFrom !== undefined) writes.presence.delete.push(id);
      if (!before.presence) writes.presence.insert.push({ ...presence, last_seen: time });
      else if (before.presence.mac_address === presence.mac_address) addSeen(writes, id, heard);
      else writes.presence.update.push({ ...presence, ...heard });
    }
    return this.#steps;
  }

  #reconcile(stored: Stored, delivery: Delivery): Reconciled & { kept: Kept[] } {
    const { keepDisabled, deleteReadings } = this.rules;
    const isOld = this.#isOld(stored, this.#timeOf(delivery));
    const plain = reconcile(stored, delivery, { keepDisabled, isOld });
    if (delivery.partial) return { ...plain, kept: stillKept(stored, delivery.announcement) };
    const deletes = !deleteReadings && plain.changes.some((change) => !change.new);
    const kept = deletes ? this.keeping.among([...leftOut(stored, plain.wanted)]) : [];
    if (kept.length === 0) return { ...plain, kept };
    return { ...reconcile(stored, delivery, { keepDisabled, isOld, kept }), kept };
  }

  /** A replay is old, and no sign of life. It shows only that the device publishes retained. */
  #ignoreReplay(id: string, stored: Stored, delivery: Delivery): Result {
    const notes = notingRetained(afterReplay(stored.notes), delivery);
    this.#state.set(id, { ...stored, notes });
    if (notes !== stored.notes) this.#lastStep.writes.notes.set(id, notes);
    return { outcome: "ignored", problems: { was: stored.notes?.problems, are: notes?.problems } };
  }

  #timeOf({ arrivedAt }: Delivery): WallTime {
    return arrivedAt ?? this.rules.now;
  }

  #isOld(stored: Stored, time: WallTime): boolean {
    const { now, lostAfter = null } = this.rules;
    // If the clock has gone back since it came, nobody knows how long ago that was.
    const ageMs = time > now + CLOCKS_APART_MS ? Infinity : now - time;
    const timeout = timeoutOfStored(stored, lostAfter);
    return timeout !== undefined && ageMs >= timeout;
  }

  #withIntervalLearnt(stored: Stored, delivery: Delivery): Stored {
    const { lostAfter, listened } = this.rules;
    const { details, presence } = stored;
    if (lostAfter !== "auto" || !details || !presence) return stored;
    // A redelivery was sent at some earlier time, so the gap before it means nothing.
    if (delivery.redelivered || this.#heard.has(details.id)) return stored;
    const wasLostAlone = this.lostAlone.includes(details.id);
    const now = this.#timeOf(delivery);
    const notes = learn(stored.notes, { ...presence, now, listened, wasLostAlone });
    return notes === stored.notes ? stored : { ...stored, notes };
  }

  /** A known device whose content is refused is alive all the same. */
  #reject(stored: Stored, delivery: Delivery, reasons: string[]): Result {
    const { announcement, stage } = delivery;
    const time = this.#timeOf(delivery);
    if (!exists(stored)) return { outcome: "rejected", reasons };
    const { details, presence } = stored;
    const mac = presence?.mac_address ?? announcement.mac_address;
    const { status_id, type } = transition(details.status_id, "notSilent");
    if (type !== "recovered" || stage.store === "last-seen" || this.#isOld(stored, time)) {
      this.#hear(stored, mac, delivery, false);
      return { outcome: "rejected", reasons };
    }
    const entry = addStatus(this.#stepFor(details.id).writes, details, "notSilent", time);
    const device = this.#hear(
      { ...stored, details: { ...details, status_id } },
      mac,
      delivery,
      false,
    );
    return { outcome: "rejected", reasons, recovery: { entry, device } };
  }

  /** Makes `device`, heard from this MAC, the planned state, and gives that. */
  #hear(device: Device, mac_address: string, delivery: Delivery, heartbeatOnly: boolean): Device {
    const { id } = device.details;
    const { listened, unbrokenFrom = NO_UNBROKEN_LISTENING } = this.rules;
    const time = this.#timeOf(delivery);
    const earlier = this.#heard.get(id);
    const old = device.presence;
    const now = { wall: time, listened, unbrokenFrom };
    const last_seen = earlier?.time ?? old?.last_seen ?? time;
    const beats = old && afterBeat({ ...old, last_seen }, now, delivery.redelivered);
    const presence = old ? { ...old, ...beats, mac_address } : {
      id,
      mac_address,
      first_seen: time,
      last_seen: time,
      heard_at: listened,
      ...firstBeat(time),
    };
    const wasQueued = delivery.wasQueued || undefined;
    const excuse = device.details.status_id === STATUS.lost ? device.notes?.excuse : undefined;
    const isAsNoted = device.notes?.wasQueued === wasQueued && device.notes?.excuse === excuse;
    const notes = isAsNoted ? device.notes : amended(device.notes, { wasQueued, excuse });
    const soFar = isAsNoted && (earlier?.heartbeatOnly ?? true);
    this.#heard.set(id, { presence, time, heartbeatOnly: soFar && heartbeatOnly });
    const heard = { ...device, presence, notes };
    this.#state.set(id, heard);
    return heard;
  }

  get #lastStep(): Step {
    return this.#steps[this.#steps.length - 1];
  }

  #stepFor(id: string): Step {
    let at = this.#earliest;
    while (this.#steps[at]?.devices.has(id)) at++;
    const step = this.#steps[at] ??= new Step();
    step.devices.add(id);
    return step;
  }
}
