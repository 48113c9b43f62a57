import type { Buffer } from "node:buffer";
import { readLength } from "../packet.ts";
import { MAX_SMALL_BYTES } from "./framer.ts";
import { brokenRule, REASON, Unwelcome } from "./rules.ts";

/** Reads a packet's fields in turn, from the end of its fixed header. */
export class Cursor {
  at = 1;

  constructor(readonly frame: Buffer) {
    this.#length();
  }

  get isAtEnd(): boolean {
    return this.at === this.frame.length;
  }

  take(count: number): Buffer {
    this.#skip(count);
    return this.frame.subarray(this.at - count, this.at);
  }

  twoBytes(): number {
    this.#skip(2);
    return this.frame.readUInt16BE(this.at - 2);
  }

  /** A text or binary data, after its length. */
  field(): Buffer {
    return this.take(this.twoBytes());
  }

  /** A megabyte of empty properties would take half a second to read. */
  propertiesLength(): number {
    const length = this.#length();
    if (length <= MAX_SMALL_BYTES) return length;
    const cause = `it sent properties of more than ${MAX_SMALL_BYTES} bytes`;
    throw new Unwelcome(REASON.tooLarge, cause);
  }

  #length(): number {
    const { value = 0, end = Infinity } = readLength(this.frame, this.at) ?? {};
    this.#skip(end - this.at);
    return value;
  }

  #skip(count: number): void {
    this.at += count;
    if (this.at > this.frame.length) throw brokenRule("a packet is cut short", REASON.malformed);
  }
}
