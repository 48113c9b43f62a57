/** Counts what the clients make the broker hold, in about the bytes of memory that it takes. */
import type { Publication, Terms } from "./publication.ts";

export const BUDGET_MIB = 32;

/** What each takes besides its texts. */
export const COST = {
  session: 700,
  subscription: 350,
  message: 500,
  /** A place in a queue. */
  entry: 16,
  /** The terms on which one subscriber gets a message, if they are its alone. */
  terms: 100,
  feed: 120,
  packetId: 80,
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
  /** The terms on which it is sent, which most subscribers have in common. */
  copies: Copy[];
  /** Called when the last keeper has let go. */
  onUnused?(): void;
}

export interface Copy extends Terms {
  shared: Shared;
}

export function costOf(
  { topic, payload, properties = "" }: Pick<Publication, "topic" | "payload" | "properties">,
): number {
  return COST.message + 2 * topic.length + payload.length + properties.length;
}

export function share(publication: Publication): Shared {
  return { publication, cost: costOf(publication), keepers: 0, copies: [] };
}

export function copyOf(shared: Shared, terms: Terms): Copy {
  if (terms.subscriptionId) return { shared, ...terms };
  const same = shared.copies.find(({ qos, retain }) =>
    qos === terms.qos && retain === terms.retain
  );
  const copy = same ?? { shared, ...terms };
  if (!same) shared.copies = [...shared.copies, copy];
  return copy;
}

function costOfKeeping({ shared, subscriptionId }: Copy): number {
  return COST.entry + (subscriptionId ? COST.terms : 0) + (shared.keepers === 0 ? shared.cost : 0);
}

export class Budget<Holder extends { readonly bytes: number }> {
  bytes = 0;
  readonly large = new Set<Holder>();

  get isExceeded(): boolean {
    return this.bytes > BUDGET_MIB * 2 ** 20;
  }

  /** From here on, what can wait in a queue does, since it takes least there. */
  get isTight(): boolean {
    return this.bytes > BUDGET_MIB * 2 ** 20 / 4;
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

  keep(copy: Copy): void {
    this.bytes += costOfKeeping(copy);
    copy.shared.keepers++;
  }

  drop(copy: Copy): void {
    if (--copy.shared.keepers === 0) copy.shared.onUnused?.();
    this.bytes -= costOfKeeping(copy);
  }
}
