/** Reads and writes the rows in which each worker says how far it has listened. */
import { getLogger } from "@logtape/logtape";
import { type Span, type SpanChanges } from "../registry/spans.ts";
import { type Clock, type ListeningTime, type Monotonic, plus } from "../lib/clock.ts";
import type { LivenessStore } from "../registry/parts/liveness.ts";
import { UNCOUNTED } from "../registry/records.ts";
import { type Lease, noWrites, type Writes } from "../registry/writes.ts";
import { furthestListened, isOpen, listenedAfterCrash, obsolete } from "./leases.ts";

const log = getLogger("discovery");

/** A lease outlasts its renewal by this much, so that a slow write or a late read does no harm. */
export const SLACK_MS = 3000;

/** Our next lease. With a `lastsMs` of 0, it says that we have stopped. */
export interface Renewal extends Omit<Lease, "id"> {
  lastsMs: number;
  longestTimeoutMs: number;
}

export class WorkerLeases {
  readonly #id = crypto.randomUUID();
  /** What we last wrote into our lease, and when that runs out. */
  #own: Lease & { end: Monotonic } | undefined;
  #others: Lease[] = [];

  /** `isShared` is whether other workers may use the same database. */
  constructor(readonly store: LivenessStore, readonly clock: Clock, readonly isShared: boolean) {}

  /** Last-seen times may be kept back only while our lease warns the others of that. */
  get mayDefer(): boolean {
    const own = this.#own;
    return own !== undefined && own.defersMs > 0 && this.clock.monotonic() < own.end;
  }

  /** As our lease says. */
  get defersBelowMs(): number {
    return this.#own?.defersBelowMs ?? 0;
  }

  /** Gives how far our predecessor has listened. */
  async resume(): Promise<ListeningTime> {
    const leases = await this.store.leases();
    // Among several workers, devices are dated ahead of the count, so only the leases tell.
    if (this.isShared && leases.length > 0) return furthestListened(leases);
    const { heard_at } = await this.store.lastHeard();
    const listened = listenedAfterCrash(leases, heard_at);
    // With no other worker, a lease that is open is of one that has crashed.
    const ended = leases.filter(isOpen).map((lease) => ({ ...lease, listened, until: listened }));
    if (ended.length === 0 && heard_at <= listened) return listened;
    // A device that stayed ahead of the count would be found late by that much.
    const writes = takingDevicesBackTo(listened);
    writes.leases = { delete: ended.map(({ id }) => id), insert: ended };
    await this.store.transaction((transaction) => transaction.write(writes));
    return listened;
  }

  async read(): Promise<{ furthest: ListeningTime; others: Lease[] }> {
    const written = this.#own?.listened ?? UNCOUNTED;
    const leases = await this.store.leases();
    const furthest = furthestListened(leases);
    if (written > furthest) await this.#countAnewIfRolledBack(written);
    this.#others = leases.filter(({ id }) => id !== this.#id);
    return { furthest, others: this.#others };
  }

  /** Only the connection that writes can tell a rollback from an answer that is merely stale. */
  async #countAnewIfRolledBack(written: ListeningTime): Promise<void> {
    await this.store.transaction(async (transaction) => {
      // A store connects anew after an error, which may leave the lagging server behind.
      if (written <= furthestListened(await transaction.leases())) {
        throw new Error("a read was answered from the past, as by a replica");
      }
      await transaction.write(takingDevicesBackTo(UNCOUNTED));
    });
    log.warn("the database has gone back to an older state, so all silence counts from now");
    this.#own = undefined;
  }

  /** Writes our lease, and clears away those that are over. The spans share the write to disk. */
  async renew(renewal: Renewal, spansAfter: (stored: Span[]) => SpanChanges): Promise<void> {
    const { lastsMs, longestTimeoutMs, ...fields } = renewal;
    const end = plus(this.clock.monotonic(), lastsMs);
    const lease = { id: this.#id, ...fields };
    const over = obsolete(this.#others, lease.listened, longestTimeoutMs);
    const leases = { insert: [lease], delete: [lease, ...over].map(({ id }) => id) };
    await this.store.transaction(async (transaction) => {
      const spans = spansAfter(await transaction.spans());
      await transaction.write({ ...noWrites(), spans, leases });
    });
    this.#own = { ...lease, end };
  }

  /** For a stop. */
  stopDeferring(): void {
    if (this.#own) this.#own.defersMs = 0;
  }
}

function takingDevicesBackTo(heard_at: ListeningTime): Writes {
  return { ...noWrites(), counted: { heard_at, ids: "greater" } };
}
