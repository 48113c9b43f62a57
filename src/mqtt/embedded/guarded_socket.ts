/** Stands between a device's socket and aedes, which has neither a size limit nor flow control. */
import { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import { Duplex } from "node:stream";
import { noteBuffer } from "../../lib/garbage.ts";
import { readLength } from "../packet.ts";

export const MAX_PACKET_BYTES = 2 ** 20;

/** The client is turned away. The message gives cause and cure. */
export class Unwelcome extends Error {}

const TOO_LARGE = `it sent a packet of more than ${MAX_PACKET_BYTES} bytes`;
/** By a connection's first byte. */
const NOT_MQTT: Record<number, string> = {
  0x16: "it speaks TLS, and this port is plain; use a plain client, or a broker such as Mosquitto",
  0x47: "it speaks HTTP or WebSocket, and this port is plain MQTT; use mqtt://",
};

/** Follows the packet boundaries in a byte stream, to refuse a large packet by its header. */
export class PacketMeter {
  #bodyLeft = 0;
  /** The start of a packet whose header is not whole yet. */
  #carried: Uint8Array | undefined;

  /** False once a packet is too large. */
  accepts(chunk: Uint8Array): boolean {
    const bytes = this.#carried ? Buffer.concat([this.#carried, chunk]) : chunk;
    this.#carried = undefined;
    let at = this.#bodyLeft;
    while (at < bytes.length) {
      // The length follows one byte of packet type.
      const length = readLength(bytes, at + 1);
      if (!length) {
        this.#carried = Uint8Array.from(bytes.subarray(at));
        break;
      }
      if (length.value > MAX_PACKET_BYTES) return false;
      at = length.end + length.value;
    }
    this.#bodyLeft = Math.max(at - bytes.length, 0);
    return true;
  }
}

export class GuardedSocket extends Duplex {
  /** Kept, because a closed socket no longer tells. */
  readonly remoteAddress: string | undefined;
  #paused = false;

  constructor(readonly socket: Socket) {
    super();
    this.remoteAddress = socket.remoteAddress;
    const meter = new PacketMeter();
    let first = true;
    socket.on("data", (chunk: Uint8Array) => {
      const cause = (first && NOT_MQTT[chunk[0]]) || (!meter.accepts(chunk) && TOO_LARGE);
      first = false;
      noteBuffer(chunk);
      if (cause) this.destroy(new Unwelcome(cause));
      else if (!this.push(chunk)) socket.pause();
    });
    // Ended, not destroyed, so that what a device sent just before it left is still read.
    socket.on("error", () => {}).on("close", () => this.push(null));
  }

  /** Reads nothing more from the device until `until` resolves. */
  pauseUntil(until: Promise<void>): void {
    if (this.#paused) return;
    this.#paused = true;
    this.socket.pause();
    until.then(() => {
      this.#paused = false;
      this.socket.resume();
    });
  }

  /** aedes reads once for each `readable` event and expects all that is buffered, not one chunk. */
  override read(size?: number): Uint8Array | null {
    if (size === 0) return super.read(0);
    const chunks: Uint8Array[] = [];
    for (let chunk = super.read(); chunk !== null; chunk = super.read()) chunks.push(chunk);
    return chunks.length > 1 ? Buffer.concat(chunks) : chunks[0] ?? null;
  }

  override _read(): void {
    if (!this.#paused) this.socket.resume();
  }

  override _writev(parts: { chunk: Uint8Array }[], done: () => void): void {
    this.socket.write(Buffer.concat(parts.map(({ chunk }) => chunk)), () => done());
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.socket.destroy();
    done(error);
  }
}
