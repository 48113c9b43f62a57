/** A client's socket: whole packets in, gathered writes out, and flow control both ways. */
import { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import { noteBuffer } from "../../lib/garbage.ts";
import { Framer, MAX_PACKET_BYTES } from "./framer.ts";
import { REASON, Unwelcome } from "./rules.ts";

/** From `behind` on, messages stay in their session. Only answers can then reach `most`. */
const UNSENT_BYTES = { behind: 64 * 1024, most: 2 * MAX_PACKET_BYTES };
/** Smaller parts are joined into one write. */
const WORTH_A_WRITE_BYTES = 16 * 1024;
/** For a last packet to leave, if the client does not read. */
const FAREWELL_MS = 1000;
/** By a connection's first byte. */
const NOT_MQTT: Record<number, string> = {
  0x16: "it speaks TLS, and this port is plain; use a plain client, or a broker such as Mosquitto",
  0x47: "it speaks HTTP or WebSocket, and this port is plain MQTT; use mqtt://",
};

export interface Peer {
  /** What it throws ends the connection. */
  received(frame: Buffer): void;
  /** The client has taken what was written. */
  caughtUp(): void;
  /** The client has gone, or must go because of `error`. */
  ended(error?: unknown): void;
}

export class Connection {
  /** Kept, because a closed socket no longer tells. */
  readonly address: string;
  isOpen = true;
  readonly #framer = new Framer();
  #isNew = true;
  #hasGone = false;
  #pauses = 0;
  #parts: Buffer[] = [];
  #partsBytes = 0;

  constructor(readonly socket: Socket, readonly peer: Peer) {
    this.address = socket.remoteAddress ?? "a device";
    socket.on("data", (chunk: Buffer) => this.#take(chunk));
    // What a device sent just before it left is still read.
    socket.on("error", () => {}).on("close", () => {
      this.#hasGone = true;
      this.#read();
    });
  }

  get isPaused(): boolean {
    return this.#pauses > 0;
  }

  get isBehind(): boolean {
    return this.#partsBytes + this.socket.writableLength >= UNSENT_BYTES.behind;
  }

  /** Reads nothing more from the client until then. */
  pauseUntil(until: Promise<unknown>): void {
    this.#pauses++;
    this.socket.pause();
    until.then(() => {
      this.#pauses--;
      this.#read();
      if (!this.isPaused) this.socket.resume();
    });
  }

  /** All that is written in one turn leaves together. */
  write(part: Buffer): void {
    if (this.#parts.length === 0) queueMicrotask(() => this.#flush());
    this.#parts.push(part);
    this.#partsBytes += part.length;
    if (part.length >= WORTH_A_WRITE_BYTES) this.#flush();
  }

  close(): void {
    this.isOpen = false;
    this.#flush();
    if (this.#hasGone) return;
    const timer = setTimeout(() => this.socket.destroy(), FAREWELL_MS);
    this.socket.once("close", () => clearTimeout(timer)).end(() => this.socket.destroy());
  }

  #take(chunk: Buffer): void {
    const mistake = this.#isNew && NOT_MQTT[chunk[0]];
    this.#isNew = false;
    noteBuffer(chunk);
    if (!this.isOpen) return;
    if (mistake) return this.peer.ended(new Unwelcome(REASON.malformed, mistake));
    this.#framer.add(chunk);
    this.#read();
  }

  #read(): void {
    try {
      while (this.isOpen && !this.isPaused) {
        const frame = this.#framer.next();
        if (!frame) break;
        this.peer.received(frame);
      }
      if (this.socket.writableLength > UNSENT_BYTES.most) {
        throw new Unwelcome(REASON.overQuota, "it goes on sending, and reads none of our answers");
      }
      if (this.#hasGone && !this.isPaused) this.peer.ended();
    } catch (error) {
      this.peer.ended(error);
    }
  }

  #flush(): void {
    const parts = this.#parts.splice(0);
    this.#partsBytes = 0;
    if (parts.length === 0 || !this.socket.writable) return;
    const large = parts[parts.length - 1].length >= WORTH_A_WRITE_BYTES ? parts.pop() : undefined;
    const done = (): void => this.peer.caughtUp();
    if (parts.length > 0) this.socket.write(Buffer.concat(parts), done);
    if (large) this.socket.write(large, done);
  }
}
