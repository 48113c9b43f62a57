/** Publishes the worker's own topics in a way that cannot disturb discovery. */
import { Buffer } from "node:buffer";
import { getLogger } from "@logtape/logtape";
import type { MqttClient } from "mqtt";
import { type Monotonic, msSince, plus, systemClock } from "../../lib/clock.ts";

const log = getLogger("discovery");

/** Beyond this much unsent, the broker is not keeping up and our messages give way. */
const UNSENT_BYTES = 4 * 2 ** 20;
/** At most this much of a PUBLISH is neither topic nor payload. */
const HEADER_BYTES = 16;
const STRIKES_TO_MUTE = 2;
const HANG_UP_MS = 1000;
const MUTE_MS = 3_600_000;

type Kind = "status" | "fleet" | "events" | "rejected";

/**
 * A broker may answer a forbidden topic by hanging up, with or without a refusal first. So on
 * each connection the first message of each kind goes at QoS 1, and a kind that keeps ending
 * connections is left out for an hour.
 */
export class Sender {
  #client: MqttClient | undefined;
  readonly #tried = new Set<Kind>();
  readonly #strikes = new Map<Kind, number>();
  readonly #mutedUntil = new Map<Kind, Monotonic>();
  /** Oldest first. Only the oldest is blamed: the broker never read the others. */
  readonly #unanswered = new Set<Kind>();
  #refused: { kind: Kind; at: Monotonic } | undefined;
  readonly #warned = new Set<Kind>();

  constructor(readonly topic: string) {}

  attach(client: MqttClient): void {
    this.#client = client;
    this.#tried.clear();
    this.#unanswered.clear();
    // With no will, a retained `online` would outlive us.
    if (!client.options.will) this.#warn("status", "it takes no last will there");
  }

  /** To be called when the connection has ended. True if one of our messages may have ended it. */
  detach(): boolean {
    this.#client = undefined;
    const refused = this.#refused;
    const justRefused = refused && msSince(refused.at, systemClock) < HANG_UP_MS;
    const kind = justRefused ? refused.kind : this.#unanswered.values().next().value;
    this.#refused = undefined;
    if (!kind) return false;
    const strikes = (this.#strikes.get(kind) ?? 0) + 1;
    this.#strikes.set(kind, strikes);
    if (strikes >= STRIKES_TO_MUTE) {
      this.#mutedUntil.set(kind, plus(systemClock.monotonic(), MUTE_MS));
      this.#warn(kind, "it hangs up");
    }
    return true;
  }

  /** False if it was not sent. */
  publish(kind: Kind, key: string | undefined, payload: string): boolean {
    const client = this.#client;
    if (!client?.connected || this.#isMuted(kind)) return false;
    const { writableLength: unsent = 0 } = client.stream as { writableLength?: number };
    if (unsent > UNSENT_BYTES || (kind === "status" && !client.options.will)) return false;
    const topic = key === undefined ? `${this.topic}/${kind}` : `${this.topic}/${kind}/${key}`;
    const { maximumQoS, retainAvailable, maximumPacketSize } = client.serverProperties ?? {};
    if (
      maximumPacketSize && Buffer.byteLength(topic + payload) + HEADER_BYTES > maximumPacketSize
    ) {
      this.#warn(kind, `some are above its limit of ${maximumPacketSize} bytes`);
      return false;
    }
    const retain = (kind === "status" || kind === "fleet") && retainAvailable !== false;
    if (this.#tried.has(kind) || maximumQoS === 0) {
      client.publish(topic, payload, { retain }, () => {});
      return true;
    }

    this.#tried.add(kind);
    this.#unanswered.add(kind);
    client.publish(topic, payload, { qos: 1, retain }, (error) => {
      if (!client.connected) return;
      this.#unanswered.delete(kind);
      if (error) {
        this.#refused = { kind, at: systemClock.monotonic() };
        this.#warn(kind, error.message);
      } else this.#strikes.delete(kind);
    });
    return true;
  }

  #isMuted(kind: Kind): boolean {
    const until = this.#mutedUntil.get(kind);
    return until !== undefined && systemClock.monotonic() < until;
  }

  #warn(kind: Kind, cause: string): void {
    if (this.#warned.has(kind)) return;
    this.#warned.add(kind);
    log.warn("the broker does not let us publish to {topics} ({cause}); discovery goes on", {
      topics: `${this.topic}/${kind}${kind === "fleet" ? "" : "/#"}`,
      cause,
    });
  }
}
