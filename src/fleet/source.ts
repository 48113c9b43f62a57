import type { Clock } from "../lib/clock.ts";
import type { LostAfter } from "../liveness/deadline.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { IntakeStore } from "../registry/parts/intake.ts";
import type { LastSeen, LivenessStore } from "../registry/parts/liveness.ts";
import type { UpkeepTransaction } from "../registry/parts/upkeep.ts";
import type { Moment } from "../registry/queries.ts";
import type { Span } from "../registry/spans.ts";
import type { Writable } from "../registry/transaction.ts";

/** The registry as a command or a worker sees it. Only a worker has the optional parts. */
export interface Source {
  store:
    & DeviceFinder
    & Writable<UpkeepTransaction>
    & Pick<IntakeStore, "claims">
    & Pick<LivenessStore, "leases" | "lastHeard" | "spans">;
  clock: Clock;
  lostAfter: LostAfter;
  /** Adds a last-seen time that the worker has not written yet. */
  fresh?<T extends LastSeen>(device: T): T;
  /** Up to when every heartbeat is in the store. A command goes by the workers' leases. */
  known?(): Moment;
  /** When any worker has listened, with what is not in the store yet. */
  listeningSpans?: { all(): Promise<Span[]> };
}
