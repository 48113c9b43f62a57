/** Counts what the sessions keep, in about the bytes of memory that it takes. */
import type { Publication } from "./publication.ts";

/** What each takes besides its texts. */
export const COST = { session: 600, subscription: 450, message: 400, entry: 300, packetId: 40 };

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

export class Memory {
  bytes = 0;

  keep(shared: Shared): void {
    this.bytes += COST.entry + (shared.keepers === 0 ? shared.cost : 0);
    shared.keepers++;
  }

  drop(shared: Shared): void {
    shared.keepers--;
    this.bytes -= COST.entry + (shared.keepers === 0 ? shared.cost : 0);
  }
}
