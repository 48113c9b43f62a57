/** Bounds what the clients hold that have not logged in. */
import { REASON, Unwelcome } from "./rules.ts";

const LIMIT_MIB = 2;

interface Stranger {
  ended(error: Unwelcome): void;
}

export class Lobby {
  bytes = 0;
  /** Only those that hold something, in the order in which they began to. */
  readonly #held = new Map<Stranger, number>();

  /** A CONNECT is soon whole, so the one that has been unfinished for longest gives way. */
  hold(stranger: Stranger, bytes: number): void {
    this.bytes += bytes - (this.#held.get(stranger) ?? 0);
    if (bytes === 0) return void this.#held.delete(stranger);
    this.#held.set(stranger, bytes);
    for (const oldest of this.#held.keys()) {
      if (this.bytes <= LIMIT_MIB * 2 ** 20) return;
      const cause = `it has not logged in, and such clients may hold ${LIMIT_MIB} MiB together`;
      oldest.ended(new Unwelcome(REASON.overQuota, cause));
    }
  }
}
