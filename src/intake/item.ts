/** Parses messages, and knows which redeliveries have been overtaken. */
import { Recent } from "../lib/recent.ts";
import { type IdPolicy, parsePayload } from "../protocol/parse.ts";
import { RETAINED_WARNING } from "../protocol/salvage.ts";
import type { Message, SendOrder } from "./backlog.ts";
import { type Delivery, UNTRIED } from "./delivery.ts";
import type { Result } from "./result.ts";

export interface ValidItem {
  message: Message;
  delivery: Delivery;
}

/** A parsed message. One that is empty or invalid has its result without the database. */
export type Item = ValidItem | { message: Message; delivery?: undefined; result: Result };

export function isValid(item: Item): item is ValidItem {
  return item.delivery !== undefined;
}

export function deliveriesOf(items: Item[]): Delivery[] {
  return items.filter(isValid).map(({ delivery }) => delivery);
}

/** To be given messages in order of receipt. */
export class Parser {
  /** For each device, when its newest announcement was sent. */
  readonly #newest = new Recent<string, SendOrder>(100_000);

  /**
   * The device whose announcement the broker retains. Its later ones come without the flag, so it
   * is warned of until an empty message clears the topic.
   */
  #retainedDevice: string | undefined;

  constructor(readonly idPolicy: IdPolicy) {}

  parse(message: Message): Item {
    const { payload, size, retained, redelivered, order } = message;
    const parsed = parsePayload(payload, this.idPolicy, size);
    const isRetained = retained || message.publishedRetained;
    const clearsRetained = isRetained || this.#retainedDevice !== undefined;
    if (isRetained || size === 0) this.#retainedDevice = undefined;
    if (parsed.kind === "empty") return { message, result: { outcome: "ignored", clearsRetained } };
    if (parsed.kind === "rejected") {
      return { message, result: { outcome: "rejected", reasons: parsed.reasons } };
    }
    const { announcement, partial, warnings } = parsed;
    const { id } = announcement.device;
    if (isRetained) this.#retainedDevice = id;
    if (id === this.#retainedDevice) warnings.push(RETAINED_WARNING);
    // A redelivery must never undo what its device has announced since.
    const superseded = redelivered && order && this.#newest.get(id)?.isAfter(order);
    if (order && !superseded && !retained) this.#newest.set(id, order);
    const delivery = {
      announcement,
      partial,
      warnings,
      payload,
      retained,
      publishedRetained: message.publishedRetained,
      redelivered,
      wasQueued: message.wasQueued,
      superseded,
      stage: UNTRIED,
      arrivedAt: undefined,
    };
    return { message, delivery };
  }
}
