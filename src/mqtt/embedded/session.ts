/** What the embedded broker holds for one client, from one connection to the next. */
import type { Clock } from "../../lib/clock.ts";
import { type Budget, COST } from "./budget.ts";
import { Outgoing, type Wire } from "./outgoing.ts";

export class Session {
  wire: Wire | undefined;
  /** Of MQTT, on its last connection. */
  version = 0;
  expiryMs = 0;
  hasEnded = false;
  readonly filters = new Set<string>();
  /** What they take, as if no other filter shared their levels. */
  filterBytes = 0;
  readonly outgoing: Outgoing = new Outgoing(this);
  /** What all else takes, its connection included. */
  #ownBytes = 0;
  /** The ids of QoS 2 messages from the client that it has not released yet. Most have none. */
  #unreleased: Set<number> | undefined;

  constructor(readonly id: string, readonly budget: Budget<Session>, readonly clock: Clock) {}

  get bytes(): number {
    return this.hasEnded ? 0 : this.#ownBytes + this.filterBytes + this.outgoing.bytes;
  }

  charge(bytes: number): void {
    if (this.hasEnded) return;
    this.#ownBytes += bytes;
    this.budget.bytes += bytes;
    this.budget.weigh(this);
  }

  noteSize(): void {
    this.budget.weigh(this);
  }

  attach(wire: Wire): void {
    this.wire = wire;
    this.outgoing.resume();
  }

  detach(): void {
    this.wire = undefined;
    this.outgoing.suspend();
  }

  /** Gives back all that it has. */
  end(): void {
    this.outgoing.clear();
    this.charge(-this.#ownBytes);
    this.hasEnded = true;
    this.noteSize();
  }

  awaitsRelease(packetId: number): boolean {
    return this.#unreleased?.has(packetId) ?? false;
  }

  awaitRelease(packetId: number): void {
    (this.#unreleased ??= new Set()).add(packetId);
    this.charge(COST.packetId);
  }

  /** False for an id that awaits none. */
  takeRelease(packetId: number): boolean {
    const isKnown = this.#unreleased?.delete(packetId) ?? false;
    if (isKnown) this.charge(-COST.packetId);
    return isKnown;
  }
}
