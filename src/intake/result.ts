import type { Change, Device, HistoryEntry, Problems } from "../registry/records.ts";

interface Accepted {
  /** Its problems before and after, if it has any notes. */
  readonly problems?: { was?: Problems; are?: Problems };
  /** From what was announced to what the database made of it, where that differs. */
  readonly altered?: Change[];
}

export interface Changed extends Accepted {
  readonly outcome: "created" | "updated";
  /** The device as this announcement wants it. */
  readonly device: Device;
  /** What went into history. */
  readonly entry: HistoryEntry;
  /** How many warnings the announcement had. */
  readonly warnings: number;
}

export interface Unchanged extends Accepted {
  /** `ignored` is an empty message, or the replay of a known device's retained one. */
  readonly outcome: "unchanged" | "ignored";
  /** Of an empty message that is known to clear the topic. */
  readonly clearsRetained?: boolean;
}

export interface Rejected {
  readonly outcome: "rejected";
  readonly reasons: string[];
  /** A rejected message is still a sign of life, and may bring a lost device back. */
  readonly recovery?: { entry: HistoryEntry; device: Device };
}

/** What became of a message. */
export type Result = Changed | Unchanged | Rejected;
