/**
 * Notices messages that the broker counts as sent but never sent.
 *
 * When a client reads slowly, Mosquitto discards outgoing packets beyond `max_queued_messages`.
 * Their messages stay in flight and come again only on the next connection. Mosquitto numbers
 * messages consecutively, so a jump in the packet ids gives them away.
 */
import { HIGHEST_ID } from "../packet.ts";

/** A discard comes only behind a full queue. A shorter run may be just another way of numbering. */
const CONVINCING_RUN = 100;

/** For one connection. */
export class Gaps {
  /** Once true, later messages must wait too, or they would overtake the missing ones. */
  found = false;
  #last = 0;
  #run = 0;
  #sinceProbe = 0;
  #quiet = true;
  #wake: (() => void) | undefined;

  note(packetId: number): void {
    const step = (packetId - this.#last + HIGHEST_ID) % HIGHEST_ID;
    if (step !== 1 && this.#run >= CONVINCING_RUN) this.found = true;
    this.#run = step === 1 ? this.#run + 1 : 0;
    this.#last = packetId;
    this.#sinceProbe++;
    this.#quiet = false;
    if (this.#isWorthALook) this.#wake?.();
  }

  get #isWorthALook(): boolean {
    return this.found || this.#sinceProbe >= CONVINCING_RUN;
  }

  /** Resolves once there may be a gap, or a burst to end. For one caller at a time. */
  async untilWorthALook(): Promise<void> {
    if (!this.#isWorthALook) await new Promise<void>((resolve) => this.#wake = resolve);
  }

  /**
   * To be polled. True once after each burst: if its end was discarded, only one more message
   * can show the jump.
   */
  takeBurstEnd(): boolean {
    const wanted = this.#quiet && this.#sinceProbe >= CONVINCING_RUN;
    if (wanted) this.#sinceProbe = 0;
    this.#quiet = true;
    return wanted;
  }
}
