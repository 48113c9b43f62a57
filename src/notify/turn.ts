/** A lease in the database, which lets one worker at a time send a message and record it. */
import { chunks } from "../lib/lists.ts";
import { Locked, Refusal } from "../registry/errors.ts";
import type { NotifierState, Told } from "../registry/notices.ts";
import type { NoticeStore } from "../registry/parts/notices.ts";
import type { Upkeep } from "../registry/parts/upkeep.ts";
import { patiently } from "../registry/patience.ts";
import { noWrites } from "../registry/writes.ts";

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

  /** Records what the receiver knows of these devices. Each write renews the lease. */
  async record(told: [string, Told | undefined][]): Promise<void> {
    for (const some of chunks(told, DEVICES_PER_TRANSACTION)) await this.change({}, some);
  }

  end(changes: Partial<NotifierState> = {}): Promise<void> {
    return this.change({ ...changes, sender: undefined });
  }

  async change(
    changes: Partial<NotifierState>,
    told: [string, Told | undefined][] = [],
  ): Promise<void> {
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

/** After a test message has shown that the receiver works, nothing waits for it any longer. */
export function clearFailure(store: NoticeStore): Promise<void> {
  return store.transaction(async (transaction) => {
    const old = await transaction.notifierState();
    if (!old?.failure) return;
    const notifier = { ...old, failure: undefined, answer: undefined };
    await transaction.write({ ...noWrites(), notifier });
  });
}
