/** Cuts a client's bytes into packets, and refuses one that is too large by its header. */
import { Buffer } from "node:buffer";
import { readLength } from "../packet.ts";
import { REASON, Unwelcome } from "./rules.ts";

export const MAX_PACKET_BYTES = 2 ** 20;

const NOTHING: Buffer = Buffer.alloc(0);

export class Framer {
  #start = NOTHING;
  /** Joined only when a packet is whole, so that a large one is copied once. */
  #later: Buffer[] = [];
  #bytes = 0;
  #needed = 1;

  add(chunk: Buffer): void {
    if (this.#bytes === 0) this.#start = chunk;
    else this.#later.push(chunk);
    this.#bytes += chunk.length;
  }

  /** Undefined until the next packet is whole. */
  next(): Buffer | undefined {
    if (this.#bytes < this.#needed) return undefined;
    if (this.#later.length > 0) {
      this.#start = Buffer.concat([this.#start, ...this.#later.splice(0)]);
    }
    // The length follows one byte of packet type.
    const length = readLength(this.#start, 1);
    const size = length ? length.end + length.value : this.#bytes + 1;
    if (size > MAX_PACKET_BYTES) {
      throw new Unwelcome(
        REASON.tooLarge,
        `it sent a packet of more than ${MAX_PACKET_BYTES} bytes`,
      );
    }
    if (size > this.#bytes) {
      this.#needed = size;
      return undefined;
    }
    const frame = this.#start.subarray(0, size);
    this.#bytes -= size;
    this.#start = this.#bytes > 0 ? this.#start.subarray(size) : NOTHING;
    this.#needed = 1;
    return frame;
  }
}
