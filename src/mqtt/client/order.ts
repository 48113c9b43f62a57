/**
 * The order in which the broker first sent its messages, which is not always the order of arrival.
 *
 * Connections follow each other, and on each a redelivery is older than every first delivery.
 * MQTT 5 resends in order. Under 3.1.1 NATS resends each message on a timer of its own, so there
 * the packet ids order the redeliveries.
 */
import type { IPublishPacket } from "mqtt";
import type { SendOrder } from "../../intake/backlog.ts";
import { HIGHEST_ID } from "../packet.ts";

/**
 * Each connection has a block of so many places, after the block of the one before it. It is small
 * enough that V8 keeps a place as an integer, which takes no memory of its own.
 */
const PLACES = 1 << 22;
/** Within the block, with room both ways, since an older redelivery may arrive later. */
const FIRST_REDELIVERY = PLACES / 4;

export class Position implements SendOrder {
  /** Its place on the latest connection that brought it. That orders it only within that one. */
  latest: number;

  constructor(readonly place: number) {
    this.latest = place;
  }

  isAfter({ place }: SendOrder): boolean {
    const sameConnection = Math.floor(place / PLACES) === Math.floor(this.latest / PLACES);
    return (sameConnection ? this.latest : this.place) > place;
  }
}

/** For one connection, of the given number. */
export class Order {
  /** Set once the broker has repeated a message on this connection. */
  repeats = false;
  /** The checksum of what was last acknowledged under each id. */
  readonly acknowledged = new Int32Array(HIGHEST_ID + 1);
  /** The id that the next first delivery would have. */
  #nextNewId: number | undefined;
  #lastAgain: { id: number; place: number } | undefined;

  constructor(readonly connection: number, readonly resendsInOrder: boolean) {}

  /** To be given each message as it arrives. A lower place is older. */
  assignPlace(
    { messageId: id = 0, dup, qos }: Pick<IPublishPacket, "messageId" | "dup" | "qos">,
  ): number {
    // aedes passes on the publisher's DUP flag, on a message that has the next new id.
    const isNext = !this.repeats && id === this.#nextNewId;
    if (!dup || qos === 0 || isNext) {
      if (qos > 0) this.#nextNewId = id % HIGHEST_ID + 1;
      return this.connection * PLACES + PLACES - 1;
    }
    const last = this.#lastAgain ?? { id, place: this.connection * PLACES + FIRST_REDELIVERY };
    this.#lastAgain = { id, place: last.place + this.step(last.id, id) };
    return this.#lastAgain.place;
  }

  /** From one redelivery to one that arrives later: negative if that is the older of the two. */
  step(from: number, to: number): number {
    // Ids wrap, so the difference is read as a signed 16-bit number: the shorter way round.
    return this.resendsInOrder ? 1 : (to - from) << 16 >> 16;
  }
}
