/** A client's socket: whole packets in, gathered writes out, and flow control both ways. */
import { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import { msSince, systemClock } from "../../lib/clock.ts";
import { noteBuffer, noteReleased } from "../../lib/garbage.ts";
import { giveWay, TURN_MS } from "../../lib/time.ts";
import { COST } from "./budget.ts";
import { Framer, MAX_PACKET_BYTES } from "./framer.ts";
import { REASON, Unwelcome } from "./rules.ts";

/** From `behind` on, messages stay in their session. Only answers can then reach `most`. */
const UNSENT_BYTES = { behind: 64 * 1024, most: 4 * MAX_PACKET_BYTES };
/** Smaller parts are joined into one write. */
const WORTH_A_WRITE_BYTES = 16 * 1024;
/** What a paused socket may go on to read by itself. */
const READ_AHEAD_BYTES = 128 * 1024;
/** By a connection's first byte. */
const NOT_MQTT: Record<number, string> = {
  0x16: "it speaks TLS, and this port is plain; use a plain client, or a broker such as Mosquitto",
  0x47: "it speaks HTTP or WebSocket, and this port is plain MQTT; use mqtt://",
};

/** What any of these throws ends the connection. */
export interface Peer {
  received(frame: Buffer): void;
  /** The client has taken what was written. */
  caughtUp(): void;
  /** {@link Connection.heldBytes} may have changed. */
  resized(): void;
  /** The client has gone, or must go because of `error`. */
  ended(error?: unknown): void;
}

export class Connection {
  /** Kept, because a closed socket no longer tells. */
  readonly address: string;
  isOpen = true;
  #framer = new Framer();
  #isNew = true;
  #hasGone = false;
  #pauses = 0;
  #parts: Buffer[] = [];
  #partsBytes = 0;
  /** Of the unsent bytes, those of a large payload. Its session counts that. */
  #sharedBytes = 0;

  constructor(readonly socket: Socket, readonly peer: Peer) {
    this.address = socket.remoteAddress ?? "a device";
    socket.on("data", (chunk: Buffer) => this.serve(() => this.#take(chunk)));
    // What a device sent just before it left is still read.
    socket.on("error", () => {}).on("close", () => {
      this.#hasGone = true;
      this.serve(() => this.#read());
    });
  }

  get isPaused(): boolean {
    return this.#pauses > 0;
  }

  get isBehind(): boolean {
    const unsent = this.#partsBytes + this.socket.writableLength;
    return this.#sharedBytes > 0 || unsent >= UNSENT_BYTES.behind;
  }

  /** What it holds of unread and unsent bytes. */
  get heldBytes(): number {
    const unread = this.#framer.heldBytes + (this.socket.isPaused() ? READ_AHEAD_BYTES : 0);
    return unread + Math.max(this.#unsentBytes - this.#sharedBytes, 0);
  }

  get #unsentBytes(): number {
    return this.#partsBytes + COST.unsentPart * this.#parts.length + this.socket.writableLength;
  }

  /** All work for a client starts here, so that an error in it ends only this connection. */
  serve(work: () => void): void {
    try {
      if (this.isOpen) work();
      if (this.isOpen) this.peer.resized();
    } catch (error) {
      this.peer.ended(error);
    }
  }

  /** Handles nothing more from the client until then. */
  pauseUntil(until: Promise<unknown>): void {
    this.#pauses++;
    until.then(() => {
      this.#pauses--;
      this.serve(() => this.#read());
    });
  }

  /** All that is written in one turn leaves together. */
  write(part: Buffer): void {
    if (this.#parts.length === 0) queueMicrotask(() => this.serve(() => this.#flushIfFree()));
    this.#parts.push(part);
    this.#partsBytes += part.length;
  }

  /** A large one is not copied, so all its subscribers share it. */
  writePayload(payload: Buffer): void {
    this.write(payload);
    if (payload.length < WORTH_A_WRITE_BYTES) return;
    this.#flushIfFree();
    this.#sharedBytes = payload.length;
  }

  close(): void {
    this.isOpen = false;
    noteReleased(this.#framer.heldBytes);
    this.#framer = new Framer();
    this.#flush();
    // A client that does not read would keep us holding what is unsent.
    if (this.socket.writableLength > 0) this.socket.destroy();
    else this.socket.end(() => this.socket.destroy());
  }

  #take(chunk: Buffer): void {
    const mistake = this.#isNew && NOT_MQTT[chunk[0]];
    if (mistake) throw new Unwelcome(REASON.malformed, mistake);
    this.#isNew = false;
    noteBuffer(chunk);
    this.#framer.add(chunk);
    // Most devices that are told to wait have nothing more to send, and then hold nothing.
    if (this.isPaused) this.socket.pause();
    else this.#read();
  }

  #read(): void {
    const start = systemClock.monotonic();
    while (this.isOpen && !this.isPaused) {
      const frame = this.#framer.next();
      if (!frame) break;
      this.peer.received(frame);
      if (msSince(start, systemClock) > TURN_MS) this.pauseUntil(giveWay());
    }
    if (this.#unsentBytes > UNSENT_BYTES.most) this.#flushIfFree();
    if (this.#unsentBytes > UNSENT_BYTES.most) {
      throw new Unwelcome(REASON.overQuota, "it goes on sending, and reads none of our answers");
    }
    if (this.isPaused) return;
    if (this.#hasGone) this.peer.ended();
    else if (this.socket.isPaused()) this.socket.resume();
  }

  /** Writes that wait in a socket would each take more memory than we know of. */
  #flushIfFree(): void {
    if (this.socket.writableLength === 0) this.#flush();
  }

  #flush(): void {
    const parts = this.#parts.splice(0);
    this.#partsBytes = 0;
    if (!this.socket.writable) return;
    const done = (): void => this.serve(() => this.#written());
    for (const piece of joinSmall(parts)) this.socket.write(piece, done);
  }

  #written(): void {
    this.#flushIfFree();
    if (this.#partsBytes + this.socket.writableLength < this.#sharedBytes) this.#sharedBytes = 0;
    if (!this.isBehind) this.peer.caughtUp();
  }
}

function* joinSmall(parts: Buffer[]): Generator<Buffer> {
  let start = 0;
  for (const [i, part] of parts.entries()) {
    if (part.length < WORTH_A_WRITE_BYTES) continue;
    if (i > start) yield Buffer.concat(parts.slice(start, i));
    yield part;
    start = i + 1;
  }
  if (start < parts.length) yield Buffer.concat(parts.slice(start));
}
