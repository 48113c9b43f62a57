/** A ping's reply queues behind the messages, so while they hold one up the keep-alive is run by hand. */
import type { MqttClient } from "mqtt";

const PING_WHILE_BUSY_MS = 2000;

export class KeepAlive {
  #state: "idle" | "receiving" | "waiting" = "idle";
  #timer: ReturnType<typeof setInterval> | undefined;

  constructor(readonly client: MqttClient, readonly awaitsReply: () => boolean) {
    client.once("close", () => this.#stop());
  }

  /** A message has been taken, or waits for room. */
  note(state: "receiving" | "waiting"): void {
    if (this.#timer === undefined && state === "receiving" && !this.awaitsReply()) return;
    // The first message alone holds up no reply.
    if (this.#timer !== undefined || state === "waiting") this.#state = state;
    this.#timer ??= setInterval(() => this.#tick(), PING_WHILE_BUSY_MS);
  }

  #tick(): void {
    if (this.#state === "idle" || !this.client.connected) return this.#stop();
    if (this.#state === "receiving") this.#state = "idle";
    this.client.sendPing();
    this.client.reschedulePing(true);
  }

  #stop(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}
