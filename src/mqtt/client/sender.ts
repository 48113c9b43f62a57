/** Uses the worker's own topics in a way that cannot disturb discovery. */
import { Buffer } from "node:buffer";
import { getLogger } from "@logtape/logtape";
import type { ISubscriptionMap, MqttClient } from "mqtt";
import { type Monotonic, plus, systemClock } from "../../lib/clock.ts";
import type { FleetPayload } from "../link.ts";
import { HangUps, LEFT_OUT_MS } from "./hang_ups.ts";
import { Outbox, type OutboxMessage, TOO_LARGE } from "./outbox.ts";

const log = getLogger("discovery");

/** Beyond this much unsent, the broker is not keeping up and our messages give way. */
const UNSENT_BYTES = 4 * 2 ** 20;
/** A broker that takes announcements takes a message of this size. */
const SAFE_BYTES = 1000;

/** The topic level after `discovery/`. */
type Kind = "status" | "fleet" | "events" | "rejected" | "probe";
type Subscription = "read probe" | "read status";

export class Sender {
  #outbox: Outbox | undefined;
  readonly #hangUps = new HangUps<Kind | Subscription>();
  /** On each connection the first message of a kind goes at QoS 1, to learn whether it is taken. */
  readonly #tried = new Set<Kind>();
  readonly #warned = new Set<Kind>();
  /** The latest on this connection. */
  #fleetSent: string | undefined;
  /** For a broker whose limit only shows when it refuses a message. */
  #fleetLimit: { bytes: number; until: Monotonic } | undefined;

  constructor(readonly topic: string) {}

  attach(client: MqttClient): void {
    this.#outbox = new Outbox(client);
    this.#tried.clear();
    this.#hangUps.reset();
    this.#fleetSent = undefined;
    if (!client.options.will) this.#warn("status", "it takes no last will there");
  }

  /** To be called when the connection has ended. True if one of our requests may have ended it. */
  detach(): boolean {
    this.#outbox = undefined;
    const kind = this.#hangUps.blame();
    if (kind === "fleet") this.#limitFleet(SAFE_BYTES);
    const isSubscription = kind === "read probe" || kind === "read status";
    if (kind && !isSubscription && this.#hangUps.isLeftOut(kind)) this.#warn(kind, "it hangs up");
    return kind !== undefined;
  }

  publish(kind: "events" | "rejected", key: string, payload: string): void {
    this.#send(kind, { topic: `${this.topic}/${kind}/${key}`, payload, qos: 0 });
  }

  publishProbe(topic: string, payload: string, qos: 0 | 1): void {
    this.#send("probe", { topic, payload, qos });
  }

  /** An empty one clears the topic. Resolves once it is on its way, or cannot be sent. */
  publishStatus(clientId: string, payload: "online" | "offline" | ""): Promise<unknown> {
    const topic = `${this.topic}/status/${clientId}`;
    // With no will, a retained `online` would outlive us.
    const hasWill = this.#outbox?.client.options.will;
    return new Promise((done) => {
      const isSent = hasWill &&
        this.#send("status", { topic, payload, qos: 0, retain: true, done });
      if (!isSent) done(undefined);
    });
  }

  /** Retains as much of it as the broker takes, unless that has it already. */
  publishFleet(within: FleetPayload): void {
    const outbox = this.#outbox;
    if (!outbox) return;
    const topic = `${this.topic}/fleet`;
    const limit = this.#fleetLimit;
    const learntBytes = limit && systemClock.monotonic() < limit.until ? limit.bytes : Infinity;
    const payload = within(Math.min(outbox.mostBytesOn(topic), learntBytes));
    if (payload === this.#fleetSent) return;
    const bytes = Buffer.byteLength(payload);
    // At QoS 0 one that is too large is dropped unseen. A short one before it keeps the counts right.
    if (!outbox.hasQos1 && bytes > SAFE_BYTES) {
      this.#send("fleet", { topic, payload: within(SAFE_BYTES), qos: 0, retain: true });
    }
    const done: OutboxMessage["done"] = (error) => {
      const isLatest = payload === this.#fleetSent;
      if (error?.code !== TOO_LARGE || !isLatest) return;
      this.#limitFleet(bytes / 2);
      this.publishFleet(within);
    };
    if (this.#send("fleet", { topic, payload, qos: 1, retain: true, done })) {
      this.#fleetSent = payload;
    }
  }

  /** False if the broker has not granted them all. */
  async subscribe(kind: Subscription, filters: ISubscriptionMap): Promise<boolean> {
    const client = this.#outbox?.client;
    if (!client?.connected || this.#hangUps.isLeftOut(kind)) return false;
    this.#hangUps.asked(kind);
    const isGranted = await client.subscribeAsync(filters).then(() => true, () => false);
    if (client.connected) this.#hangUps.answered(kind, !isGranted);
    return isGranted;
  }

  #limitFleet(bytes: number): void {
    this.#fleetLimit = { bytes, until: plus(systemClock.monotonic(), LEFT_OUT_MS) };
  }

  /** False if it was not sent. */
  #send(kind: Kind, message: OutboxMessage): boolean {
    const outbox = this.#outbox;
    if (!outbox?.client.connected || this.#hangUps.isLeftOut(kind)) return false;
    if (outbox.unsentBytes > UNSENT_BYTES) return false;
    const isTrial = outbox.hasQos1 && (!this.#tried.has(kind) || kind === "fleet");
    this.#tried.add(kind);
    if (isTrial) this.#hangUps.asked(kind);
    const done: OutboxMessage["done"] = (error) => {
      if (!outbox.client.connected) return;
      if (isTrial) this.#hangUps.answered(kind, error !== undefined);
      const isMadeToFit = kind === "fleet" && error?.code === TOO_LARGE;
      if (error && !isMadeToFit) this.#warn(kind, error.message);
      message.done?.(error);
    };
    outbox.send({ ...message, qos: isTrial ? 1 : message.qos, done });
    return true;
  }

  #warn(kind: Kind, cause: string): void {
    // What it means to go without probes is said where they are tried.
    if (kind === "probe" || this.#warned.has(kind)) return;
    this.#warned.add(kind);
    log.warn("the broker does not let us publish to {topics} ({cause}); discovery goes on", {
      topics: `${this.topic}/${kind}${kind === "fleet" ? "" : "/#"}`,
      cause,
    });
  }
}
