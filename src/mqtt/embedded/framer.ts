/** Cuts a client's bytes into packets, and refuses one that is too large by its header. */
import { Buffer } from "node:buffer";
import { noteBuffer } from "../../lib/garbage.ts";
import { readLength } from "../packet.ts";
import { REASON, Unwelcome } from "./rules.ts";

export const MAX_PACKET_BYTES = 2 ** 20;
/** For any packet that has neither a message nor filters, and for any packet's properties. */
export const MAX_SMALL_BYTES = 128 * 1024;
/** PUBLISH, SUBSCRIBE and UNSUBSCRIBE. */
const LARGE_TYPES = [3, 8, 10];
/** The buffer is at most so many times as large as what has arrived in it. */
const GROWTH = 4;
const CHUNK_BYTES = 64 * 1024;

const NOTHING: Buffer = Buffer.alloc(0);

export class Framer {
  /** What has not been given out lies at its start. Bytes before that are never overwritten. */
  #buffer = NOTHING;
  #bytes = 0;
  /** The size of the unfinished packet, once its header tells. */
  #needed = 0;

  get heldBytes(): number {
    return this.#buffer.buffer.byteLength;
  }

  add(chunk: Buffer): void {
    const total = this.#bytes + chunk.length;
    if (this.#bytes === 0) this.#buffer = chunk;
    else {
      if (total > this.#buffer.length) {
        const isUnfinished = total < this.#needed;
        this.#move(isUnfinished ? Math.min(GROWTH * total, this.#needed + CHUNK_BYTES) : total);
      }
      this.#buffer.set(chunk, this.#bytes);
    }
    this.#bytes = total;
  }

  /** Undefined until the next packet is whole. */
  next(): Buffer | undefined {
    const rest = this.#buffer.subarray(0, this.#bytes);
    // The length follows one byte of packet type.
    const length = readLength(rest, 1);
    this.#needed = length ? length.end + length.value : 0;
    const most = LARGE_TYPES.includes(rest[0] >> 4) ? MAX_PACKET_BYTES : MAX_SMALL_BYTES;
    if (this.#needed > most) {
      throw new Unwelcome(REASON.tooLarge, `it sent a packet of more than ${most} bytes`);
    }
    if (!length || this.#needed > this.#bytes) {
      if (this.heldBytes > GROWTH * this.#bytes) this.#move(this.#bytes);
      return undefined;
    }
    const frame = rest.subarray(0, this.#needed);
    this.#needed = 0;
    this.#bytes -= frame.length;
    this.#buffer = this.#bytes > 0 ? this.#buffer.subarray(frame.length) : NOTHING;
    return frame;
  }

  #move(size: number): void {
    const buffer = Buffer.allocUnsafeSlow(size);
    this.#buffer.copy(buffer, 0, 0, this.#bytes);
    this.#buffer = buffer;
    noteBuffer(buffer);
  }
}
