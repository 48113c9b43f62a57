/** The latest clients that the embedded broker has turned away. */
import type { Sender } from "../mqtt/link.ts";
import type { Clock } from "../lib/clock.ts";
import { isRecent } from "./rejections.ts";

const KEPT = 100;

export interface Refused extends Sender {
  cause: string;
  time: string;
  count: number;
  /** It has announced itself since. */
  mended: boolean;
}

export class TurnedAway {
  /** Oldest first. */
  readonly #all: Refused[] = [];

  constructor(readonly clock: Clock) {}

  /** A board that makes up a new client id each time gives up its own oldest entry, not another's. */
  add({ from, clientId }: Sender, cause: string): void {
    const all = this.#all;
    const same = all.findIndex((one) =>
      one.from === from && one.clientId === clientId && one.cause === cause
    );
    const [earlier] = same < 0 ? [] : all.splice(same, 1);
    if (all.length === KEPT) all.splice(Math.max(all.findIndex((one) => one.from === from), 0), 1);
    const time = new Date(this.clock.wall()).toISOString();
    all.push({ from, clientId, cause, time, count: 1 + (earlier?.count ?? 0), mended: false });
  }

  /** For a client that has announced itself. Several may share an address, so the id counts first. */
  mend({ from, clientId }: Sender): void {
    for (const one of this.#all) {
      one.mended ||= one.clientId ? one.clientId === clientId : one.from === from;
    }
  }

  /** How many clients are still being turned away. A board tries again and again. */
  get standing(): number {
    const open = this.#all.filter((one) => !one.mended && isRecent(one, this.clock.wall()));
    return new Set(open.map(({ from, clientId }) => clientId || from)).size;
  }

  newestFirst(): Refused[] {
    return this.#all.toReversed();
  }
}
