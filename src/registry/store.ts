/**
 * The storage port. Stores load, lock and write sets of rows, and every rule that changes one lives
 * outside them. To filter, count and sort, a store repeats four rules: overdue, unwatched, unsteady
 * and having a problem. The contract suites check that both forms agree.
 * Only the wiring needs all of it. Other code asks for the parts that it uses.
 */
import type { DeviceFinder } from "./parts/finding.ts";
import type { IntakeStore } from "./parts/intake.ts";
import type { LivenessStore, LivenessTransaction } from "./parts/liveness.ts";
import type { NoticeStore, NoticeTransaction } from "./parts/notices.ts";
import type { Upkeep, UpkeepTransaction } from "./parts/upkeep.ts";

export interface Store extends IntakeStore, DeviceFinder, LivenessStore, NoticeStore, Upkeep {
  transaction<T>(work: (transaction: WholeTransaction) => Promise<T>): Promise<T>;
}

export type WholeTransaction =
  & LivenessTransaction
  & NoticeTransaction
  & UpkeepTransaction;
