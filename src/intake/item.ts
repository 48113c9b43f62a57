import { Recent } from "../lib/recent.ts";
import { type IdPolicy, type Parsed, parsePayload } from "../protocol/parse.ts";
import type { Queued, Sent } from "./backlog.ts";
import type { Delivery } from "./delivery.ts";

/** A message on its way from the backlog to its outcome. */
export interface Item {
  message: Queued;
  parsed: Parsed;
  /** Only for a valid announcement. */
  delivery?: Delivery;
  /** How often it has failed alone, while other writes succeeded. */
  failures: number;
}

export function deliveriesOf(items: Item[]): Delivery[] {
  return items.map(({ delivery }) => delivery).filter((one) => one !== undefined);
}

/** To be given messages in order of receipt. */
export class Parser {
  /** For each device, when its newest announcement was sent. */
  readonly #newest = new Recent<string, Sent>(100_000);

  constructor(readonly idPolicy: IdPolicy) {}

  parse(message: Queued): Item {
    const { payload, size, retained, redelivered, order } = message;
    const parsed = parsePayload(payload, this.idPolicy, size);
    if (parsed.kind !== "accepted") return { message, parsed, failures: 0 };
    const { announcement, partial, warnings } = parsed;
    const { id } = announcement.device;
    // A redelivery must never undo what its device has announced since.
    const superseded = redelivered && order && this.#newest.get(id)?.isAfter(order);
    if (!superseded && !retained) this.heard(id, message);
    const delivery = { announcement, partial, warnings, retained, redelivered, superseded };
    return { message, parsed, delivery, failures: 0 };
  }

  /** For an announcement that needs no parsing. */
  heard(id: string, { order }: Queued): void {
    if (order) this.#newest.set(id, order);
  }
}
