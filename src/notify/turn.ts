/** A lease in the database, which lets one worker at a time send a message and record it. */
import { chunks } from "../lib/lists.ts";
import { Locked, Refusal } from "../registry/errors.ts";
import { isSameReceiver, type NotifierState } from "../registry/notices.ts";
import type { LivenessTransaction } from "../registry/parts/liveness.ts";
import type { NoticeTransaction } from "../registry/parts/notices.ts";
import type { Upkeep } from "../registry/parts/upkeep.ts";
import { patiently } from "../registry/patience.ts";
import { spanChanges, withoutEndings } from "../registry/spans.ts";
import type { Writable } from "../registry/transaction.ts";
import { noWrites } from "../registry/writes.ts";
import type { Entry } from "./drafts.ts";

const DEVICES_PER_TRANSACTION = 999;

type Store = Writable<NoticeTransaction & LivenessTransaction> & Pick<Upkeep, "ping">;

/** We took too long, and another worker has the turn. It repeats what we left uncertain. */
export class TurnLost extends Error {}

/** Numbers the writes of the shared state, and so notices when a failover has lost some. */
export class Serials {
  #greatest = 0;

  note(state: NotifierState | undefined): void {
    this.#greatest = Math.max(this.#greatest, state?.serial ?? 0);
  }

  /** Whether what was told has been forgotten. A stale read looks the same, but wins no turn. */
  wentBack(state: NotifierState | undefined): boolean {
    return state?.wentBack === true || this.#isBehind(state);
  }

  /** For the write that follows `old`. */
  after(old: NotifierState | undefined): Pick<NotifierState, "serial" | "wentBack"> {
    const serial = Math.max(this.#greatest, old?.serial ?? 0) + 1;
    return this.#isBehind(old) ? { serial, wentBack: true } : { serial };
  }

  #isBehind(state: NotifierState | undefined): boolean {
    return (state?.serial ?? 0) < this.#greatest;
  }
}

export class Turn {
  private constructor(readonly store: Store, readonly sender: string, readonly serials: Serials) {}

  /** Undefined if the state is no longer as it was `seen`: another worker was quicker. */
  static async take(
    store: Store,
    seen: NotifierState | undefined,
    serials: Serials,
  ): Promise<Turn | undefined> {
    const sender = crypto.randomUUID();
    const writtenAt = await store.ping();
    const written = await store.transaction(async (transaction) => {
      const old = await transaction.notifierState();
      if (old?.version !== seen?.version) return undefined;
      const changes = { version: sender, writtenAt, sender, answer: undefined };
      const notifier = { ...old, ...changes, ...serials.after(old) };
      await transaction.write({ ...noWrites(), notifier });
      return notifier;
    }).catch((error) => {
      if (error instanceof Locked || error instanceof Refusal) return undefined;
      throw error;
    });
    serials.note(written);
    return written && new Turn(store, sender, serials);
  }

  /** Each write renews the lease. */
  async record({ state, told = [], moreTold, gaps }: Entry = {}): Promise<void> {
    for (const some of chunks(told, DEVICES_PER_TRANSACTION)) await this.#change({ told: some });
    for await (const some of moreTold?.() ?? []) await this.#change({ told: some });
    if (state) await this.#change({ state, gaps });
  }

  end(entry: Entry): Promise<void> {
    return this.record({ ...entry, state: { ...entry.state, sender: undefined } });
  }

  async #change({ state, told = [], gaps = [] }: Entry): Promise<void> {
    const writtenAt = await this.store.ping();
    const written = await patiently(() =>
      this.store.transaction(async (transaction) => {
        const old = await transaction.notifierState();
        if (old?.sender !== this.sender) throw new TurnLost();
        const version = crypto.randomUUID();
        const notifier = { ...old, ...state, version, writtenAt, ...this.serials.after(old) };
        const stored = gaps.length > 0 ? await transaction.spans() : [];
        const untold = withoutEndings(stored, ({ to }) => gaps.some(({ from }) => from === to));
        const spans = spanChanges(stored, untold);
        await transaction.write({ ...noWrites(), notifier, told: new Map(told), spans });
        return notifier;
      })
    );
    this.serials.note(written);
  }
}

/**
 * Records what came of a test message: the cause of its failure, or none. Once the receiver is
 * known to work, nothing waits for it any longer. What is recorded of another address stays.
 */
export async function recordTest(store: Store, receiver: string, cause?: string): Promise<void> {
  const writtenAt = await store.ping();
  await store.transaction(async (transaction) => {
    const old = await transaction.notifierState();
    if (!isSameReceiver(old?.receiver, receiver) || !(cause || old?.failure)) return;
    const changes = cause
      ? { failure: { count: 1, ...old?.failure, cause } }
      : { failure: undefined, answer: undefined };
    const notifier = { receiver, writtenAt, ...old, ...changes };
    await transaction.write({ ...noWrites(), notifier });
  });
}
