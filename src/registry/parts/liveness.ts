/** The part of the port that lost devices are found with. */
import type { ListeningTime, WallTime } from "../../lib/clock.ts";
import type { Details } from "../../protocol/announcement.ts";
import type { Filter, UsualTimeout } from "../queries.ts";
import type { Beats, Heard, Notes } from "../records.ts";
import type { Span } from "../spans.ts";
import type { Transaction, Writable } from "../transaction.ts";
import type { Lease } from "../writes.ts";

export type LastSeen = Heard & Pick<Beats, "beats"> & { id: string };

/** A device whose silence is counted, with all that its timeout depends on. */
export interface Watched extends LastSeen, Pick<Details, "location" | "status_id"> {
  notes: Notes;
}

/** In milliseconds. */
export interface TimeoutRange {
  shortest: number;
  longest: number;
}

export interface LivenessTransaction extends Transaction {
  /** These come from the server that takes the writes, whatever other reads may reach. */
  leases(): Promise<Lease[]>;
  spans(): Promise<Span[]>;
}

export interface LivenessStore extends Writable<LivenessTransaction> {
  /** Of the devices that the filter finds, visits those whose silence is counted. In no set order. */
  eachWatched(filter: Filter, visit: (device: Watched) => void): Promise<void>;
  /**
   * Those that are ok, and are not counted yet or have been silent for their timeout at `upTo`. Also
   * those that are lost, with an excuse whose off-time has ended by `now`.
   */
  silent(usual: UsualTimeout, upTo: ListeningTime, now: WallTime): Promise<Watched[]>;
  /** The timeouts in force, which a disabled device's is not; undefined if there is none. */
  timeoutRange(usual: UsualTimeout): Promise<TimeoutRange | undefined>;
  leases(): Promise<Lease[]>;
  /** The greatest of each, among all devices; 0 if there is none. */
  lastHeard(): Promise<Heard>;
  /** When any worker has listened, in no set order. */
  spans(): Promise<Span[]>;
}
