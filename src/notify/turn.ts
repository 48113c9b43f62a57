/** A lease in the database, which lets one worker at a time send a message and record it. */
import { chunks } from "../lib/lists.ts";
import { Locked, Refusal } from "../registry/errors.ts";
import { isSameReceiver, type NotifierState } from "../registry/notices.ts";
import type { NoticeStore } from "../registry/parts/notices.ts";
import type { Upkeep } from "../registry/parts/upkeep.ts";
import { patiently } from "../registry/patience.ts";
import { noWrites } from "../registry/writes.ts";
import type { Entry } from "./drafts.ts";

const DEVICES_PER_TRANSACTION = 999;

type Store = NoticeStore & Pick<Upkeep, "ping">;

/** We took too long, and another worker has the turn. It repeats what we left uncertain. */
export class TurnLost extends Error {}

export class Turn {
  private constructor(readonly store: Store, readonly sender: string) {}

  /** Undefined if the state is no longer as it was `seen`: another worker was quicker. */
  static async take(store: Store, seen: NotifierState | undefined): Promise<Turn | undefined> {
    const sender = crypto.randomUUID();
    const writtenAt = await store.ping();
    return await store.transaction(async (transaction) => {
      const old = await transaction.notifierState();
      if (old?.version !== seen?.version) return undefined;
      const notifier = { ...old, version: sender, writtenAt, sender, answer: undefined };
      await transaction.write({ ...noWrites(), notifier });
      return new Turn(store, sender);
    }).catch((error) => {
      if (error instanceof Locked || error instanceof Refusal) return undefined;
      throw error;
    });
  }

  /** Each write renews the lease. */
  async record({ state, told = [] }: Entry = {}): Promise<void> {
    for (const some of chunks(told, DEVICES_PER_TRANSACTION)) await this.#change({}, some);
    if (state) await this.#change(state);
  }

  end({ state, told }: Entry): Promise<void> {
    return this.record({ state: { ...state, sender: undefined }, told });
  }

  async #change(changes: Partial<NotifierState>, told: Entry["told"] = []): Promise<void> {
    const writtenAt = await this.store.ping();
    await patiently(() =>
      this.store.transaction(async (transaction) => {
        const old = await transaction.notifierState();
        if (old?.sender !== this.sender) throw new TurnLost();
        const notifier = { ...old, ...changes, version: crypto.randomUUID(), writtenAt };
        await transaction.write({ ...noWrites(), notifier, told: new Map(told) });
      })
    );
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
      ? { failure: { cause, count: old?.failure?.count ?? 1 } }
      : { failure: undefined, answer: undefined };
    const notifier = { receiver, writtenAt, ...old, ...changes };
    await transaction.write({ ...noWrites(), notifier });
  });
}
