/**
 * Cuts oversized messages down before MQTT.js buffers them, so that any size can be rejected and
 * acknowledged. Asking the broker for a limit will not do: 3.1.1 has none, ejabberd ignores it,
 * and Mosquitto drops the message unseen.
 */
import { Buffer } from "node:buffer";
import { Transform } from "node:stream";
import { noteBuffer } from "../../lib/garbage.ts";
import { readLength, twoBytes, writeLength } from "../packet.ts";

const LARGEST_WHOLE = 2 ** 20;
/** Room for the longest topic, and the start of the payload. */
const KEPT = 2 ** 17;
/** What is left of a trimmed message's topic and payload. */
const TRIMMED = { topic: 8192, payload: 1024 };
const PUBLISH = 3;
const QOS_BITS = 0b110;

/** An oversized packet, while it goes by. */
interface Large {
  firstByte: number;
  length: number;
  left: number;
  /** Its start. */
  parts: Buffer[];
}

/**
 * A payload's size as it was sent; undefined if it is not on the `wanted` topic. The size of a
 * trimmed one rides in its topic, where no real one can have a `#`.
 */
export function sizeOn(wanted: string, topic: string, payload: Uint8Array): number | undefined {
  if (topic === wanted) return payload.length;
  const [start, size, rest] = topic.split("#");
  return start === "" && rest === wanted ? Number(size) : undefined;
}

export class Trimmer extends Transform {
  /** The start of a packet whose header is not whole yet. */
  #carried: Buffer | undefined;
  #toPass = 0;
  #large: Large | undefined;

  constructor(readonly hasProperties: boolean) {
    super();
  }

  override _transform(chunk: Buffer, _encoding: string, done: () => void): void {
    noteBuffer(chunk);
    const bytes = this.#carried ? Buffer.concat([this.#carried, chunk]) : chunk;
    this.#carried = undefined;
    let at = 0;
    /** Up to here the bytes have been passed on or swallowed. */
    let passed = 0;
    while (at < bytes.length) {
      if (this.#large) {
        at += this.#swallow(this.#large, bytes.subarray(at));
        passed = at;
      } else if (this.#toPass > 0) {
        const count = Math.min(this.#toPass, bytes.length - at);
        this.#toPass -= count;
        at += count;
      } else {
        const header = readLength(bytes, at + 1);
        if (!header) {
          this.#carried = Buffer.from(bytes.subarray(at));
          break;
        }
        const { value: length, end } = header;
        if (length <= LARGEST_WHOLE || bytes[at] >> 4 !== PUBLISH) this.#toPass = length;
        else {
          if (at > passed) this.push(bytes.subarray(passed, at));
          this.#large = { firstByte: bytes[at], length, left: length, parts: [] };
          passed = end;
        }
        at = end;
      }
    }
    if (at > passed) this.push(bytes.subarray(passed, at));
    done();
  }

  /** Gives how many of the bytes belonged to the large message. */
  #swallow(large: Large, bytes: Buffer): number {
    const count = Math.min(large.left, bytes.length);
    if (large.length - large.left < KEPT) large.parts.push(bytes.subarray(0, count));
    large.left -= count;
    if (large.left > 0) return count;

    const body = Buffer.concat(large.parts);
    const topicEnd = 2 + body.readUInt16BE(0);
    const idEnd = topicEnd + (large.firstByte & QOS_BITS ? 2 : 0);
    const properties = this.hasProperties ? readLength(body, idEnd) : undefined;
    const start = properties ? properties.end + properties.value : idEnd;
    const marked = `#${large.length - start}#${body.subarray(2, topicEnd)}`;
    const topic = Buffer.from(marked).subarray(0, TRIMMED.topic);
    const rest = Buffer.concat([
      Buffer.from(twoBytes(topic.length)),
      topic,
      body.subarray(topicEnd, idEnd),
      Buffer.alloc(this.hasProperties ? 1 : 0),
      body.subarray(start, start + TRIMMED.payload),
    ]);
    this.push(Buffer.concat([Buffer.of(large.firstByte, ...writeLength(rest.length)), rest]));
    this.#large = undefined;
    return count;
  }
}
