/** Counts what the clients make the broker hold, in about the bytes of memory that it takes. */
import type { Publication } from "./publication.ts";

export const BUDGET_MIB = 32;

/** What each takes besides its texts. */
export const COST = {
  session: 700,
  subscription: 350,
  message: 400,
  entry: 200,
  feed: 120,
  packetId: 40,
  answer: 300,
  unsentPart: 120,
};

/** When memory is short, a session that is larger than this pays first. */
const LARGE_BYTES = 64 * 1024;

/** One message, which several sessions may be keeping. */
export interface Shared {
  publication: Publication;
  cost: number;
  keepers: number;
}

export function costOf(
  { topic, payload, properties = "" }: Pick<Publication, "topic" | "payload" | "properties">,
): number {
  return COST.message + 2 * topic.length + payload.length + properties.length;
}

export function share(publication: Publication): Shared {
  return { publication, cost: costOf(publication), keepers: 0 };
}

export class Budget<Holder extends { readonly bytes: number }> {
  bytes = 0;
  readonly large = new Set<Holder>();

  get isExceeded(): boolean {
    return this.bytes > BUDGET_MIB * 2 ** 20;
  }

  /** Only wills can take it so far, since each may need more room than its session's end makes. */
  get isOverdrawn(): boolean {
    return this.bytes > 1.1 * BUDGET_MIB * 2 ** 20;
  }

  /** To be called when its size has changed. */
  weigh(holder: Holder): void {
    if (holder.bytes > LARGE_BYTES) this.large.add(holder);
    else this.large.delete(holder);
  }

  keep(shared: Shared): void {
    this.bytes += COST.entry + (shared.keepers === 0 ? shared.cost : 0);
    shared.keepers++;
  }

  drop(shared: Shared): void {
    shared.keepers--;
    this.bytes -= COST.entry + (shared.keepers === 0 ? shared.cost : 0);
  }
}
