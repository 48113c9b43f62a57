/** A lease in the database, which lets one worker at a time send a message and record it. */
import type { WallTime } from "../lib/clock.ts";
import { chunks } from "../lib/lists.ts";
import { Locked, Refusal } from "../registry/errors.ts";
import type { NotifierState, Told } from "../registry/notices.ts";
import type { NoticeStore } from "../registry/parts/notices.ts";
import type { Upkeep } from "../registry/parts/upkeep.ts";
import { patiently } from "../registry/patience.ts";
import { noWrites } from "../registry/writes.ts";
import { DEADLINE_MS } from "./webhook.ts";

/** Time for one request, and for the writes around it. */
export const LEASE_MS = 2 * DEADLINE_MS;
const DEVICES_PER_TRANSACTION = 999;

/** For how long nobody may take the turn. A state dated in the future is from a wrong clock, and void. */
export function waitMs(state: NotifierState | undefined, now: WallTime): number {
  if (!state || state.writtenAt > now + LEASE_MS) return 0;
  return Math.max(state.notBefore - now, 0);
}

/** We took too long, and another worker has the turn. It repeats what we left uncertain. */
export class TurnLost extends Error {}

export class Turn {
  private constructor(
    readonly store: NoticeStore & Pick<Upkeep, "ping">,
    readonly holder: string,
    readonly leaseMs: number,
    /** As it was when the turn was taken. */
    readonly state: Partial<NotifierState>,
  ) {}

  /** Undefined if it is too soon, or another worker was quicker. */
  static async take(
    store: NoticeStore & Pick<Upkeep, "ping">,
    leaseMs: number,
  ): Promise<Turn | undefined> {
    const holder = crypto.randomUUID();
    const now = await store.ping();
    return await store.transaction(async (transaction) => {
      const old = await transaction.notifierState();
      if (waitMs(old, now) > 0) return undefined;
      const state = { ...old, holder, notBefore: now + leaseMs, writtenAt: now };
      await transaction.write({ ...noWrites(), notifier: state });
      return new Turn(store, holder, leaseMs, state);
    }).catch((error) => {
      if (error instanceof Locked || error instanceof Refusal) return undefined;
      throw error;
    });
  }

  /** Records what the receiver knows of these devices. Each write renews the lease. */
  async record(told: [string, Told | undefined][]): Promise<void> {
    for (const some of chunks(told, DEVICES_PER_TRANSACTION)) {
      await this.#write(this.leaseMs, {}, some);
    }
  }

  /** Lets anyone take the turn after `pauseMs`. */
  end(pauseMs: number, changes: Partial<NotifierState> = {}): Promise<void> {
    return this.#write(pauseMs, changes, []);
  }

  async #write(
    ms: number,
    changes: Partial<NotifierState>,
    told: [string, Told | undefined][],
  ): Promise<void> {
    const now = await this.store.ping();
    await patiently(() =>
      this.store.transaction(async (transaction) => {
        const old = await transaction.notifierState();
        if (old?.holder !== this.holder) throw new TurnLost();
        const state = { ...old, ...changes, notBefore: now + ms, writtenAt: now };

        await transaction.write({ ...noWrites(), notifier: state, told: new Map(told) });
      })
    );
  }
}

/** After a test message has shown that the receiver works. */
export function clearFailure(store: NoticeStore & Pick<Upkeep, "ping">): Promise<void> {
  return store.transaction(async (transaction) => {
    const old = await transaction.notifierState();
    if (!old?.failure) return;
    const state = { ...old, failure: undefined };
    await transaction.write({ ...noWrites(), notifier: state });
  });
}
