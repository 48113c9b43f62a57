/**
 * The embedded broker. Announcements go from a device's connection straight to the intake, not
 * through a subscription, so that the device's own acknowledgement can wait for the commit.
 */
import { Buffer } from "node:buffer";
import { BACKLOG_BYTES } from "../../intake/backlog.ts";
import type { Address } from "../../lib/address.ts";
import { Alarm } from "../../lib/alarm.ts";
import { type Monotonic, systemClock } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import { nextTurn } from "../../lib/time.ts";
import { misdirection } from "../../protocol/salvage.ts";
import {
  type FleetPayload,
  type Link,
  type LinkOptions,
  type Sender,
  statusTopic,
} from "../link.ts";
import { requireLogin } from "./admission.ts";
import { Client, type Host } from "./client.ts";
import { Complaints } from "./complaints.ts";
import { Listener } from "./listener.ts";
import { Lobby } from "./lobby.ts";
import type { Publication } from "./publication.ts";
import { REASON, Unwelcome } from "./rules.ts";
import { Sessions } from "./sessions.ts";
import { Turns } from "./turns.ts";

/** A full backlog pauses each sender, but new connections bring one more message each. */
const HARD_LIMIT_BYTES = BACKLOG_BYTES * 1.5;
/** A fleet has thousands of deadlines, so they are looked at together. */
const TICK_SLACK_MS = 250;

export interface EmbeddedOptions extends LinkOptions {
  listen: Address;
  /** Lets in devices that give no login, even when one is set. */
  allowAnonymous: boolean;
  /** Hears of an announcement on another topic. */
  misdirected(payload: Uint8Array, reason: string): void;
  turnedAway(sender: Sender, cause: string): void;
  /** A client of the embedded broker has published on our topic. */
  announced(sender: Sender): void;
}

export class EmbeddedBroker implements Link, Host {
  readonly clock = systemClock;
  readonly keepsMessages = false;
  readonly complaints = new Complaints((sender, cause) => this.#options.turnedAway(sender, cause));
  readonly sessions = new Sessions({
    clock: this.clock,
    reached: (limit) => this.complaints.limit(limit),
    onWill: (will) => this.#publishWill(will),
    tickBy: (time) => this.tickBy(time),
  });
  readonly lobby = new Lobby();
  readonly turns = new Turns();
  readonly #options: EmbeddedOptions;
  readonly #statusTopic: string;
  readonly #clients = new Set<Client>();
  readonly #listener: Listener;
  readonly #alarm = new Alarm(this.clock, () => this.#tick(), TICK_SLACK_MS);
  #fleet: string | undefined;
  #paused = false;
  #diskFailure: unknown;

  private constructor(options: EmbeddedOptions) {
    this.#options = options;
    this.#statusTopic = statusTopic(options);
    this.#listener = new Listener(
      options.listen,
      (socket) => this.#clients.add(new Client(socket, this)),
      options.broker,
    );
  }

  /** Rejects with the system's error, such as EADDRINUSE, if it cannot listen. */
  static async start(options: EmbeddedOptions): Promise<EmbeddedBroker> {
    const broker = new EmbeddedBroker(options);
    await broker.#listener.open();
    broker.#send(broker.#statusTopic, "online", true);
    options.broker.ok("link");
    return broker;
  }

  get address(): Address {
    return this.#listener.address;
  }

  /** No connection lies between this broker and the intake. */
  get caughtUpAt(): Monotonic {
    return systemClock.monotonic();
  }

  ping(): void {}

  listenAgain(): void {
    this.#listener.renew();
  }

  publish(kind: "events" | "rejected", key: string, payload: string): void {
    if (!this.sessions.hasSubscribers) return;
    this.#send(`${this.#options.topic}/${kind}/${key}`, payload, false);
  }

  publishFleet(within: FleetPayload): void {
    const payload = within(Infinity);
    if (payload !== this.#fleet) this.#send(`${this.#options.topic}/fleet`, payload, true);
    this.#fleet = payload;
  }

  pause(): void {
    this.#paused = true;
  }

  async close(): Promise<void> {
    this.#listener.close();
    this.#alarm.stop();
    this.#send(this.#statusTopic, "offline", true);
    this.turns.finish();
    for (const client of this.#clients) client.close(REASON.shuttingDown);
    await nextTurn();
  }

  requireLogin(clientId: string, username: string | undefined, password: string | undefined): void {
    requireLogin({ clientId, username, password }, this.#options);
  }

  keepOnDisk(): void {
    try {
      if (this.#diskFailure) throw this.#diskFailure;
      this.#options.intake.keepOnDisk();
    } catch (cause) {
      // One try serves all the clients whose wait ends now.
      if (!this.#diskFailure) queueMicrotask(() => this.#diskFailure = undefined);
      this.#diskFailure = cause;
      throw new Unwelcome(
        REASON.unspecified,
        "the database has not stored its announcement in time, and that cannot be kept on disk " +
          `meanwhile (${messageOf(cause)}), so it is not acknowledged`,
      );
    }
  }

  tickBy(time: Monotonic): void {
    this.#alarm.ringBy(time);
  }

  left(client: Client): void {
    this.#clients.delete(client);
  }

  route(
    publication: Publication,
    from: Client,
    dup: boolean,
    handled: () => void,
  ): void {
    const { topic, payload } = publication;
    const mistake = misdirection(topic, this.#options.topic, payload);
    if (mistake) this.#options.misdirected(payload, mistake);
    if (topic !== this.#options.topic) handled();
    else if (!this.#take(publication, from, dup, handled)) return;
    else this.#options.announced(from.sender);
    const behind = this.#deliver(publication);
    if (behind) from.connection.pauseUntil(behind);
  }

  /** If subscribers are behind, gives a promise that the publisher should wait for. */
  #deliver(publication: Publication): Promise<unknown> | undefined {
    const { topic, payload } = publication;
    if (topic === this.#statusTopic && !this.#paused) {
      // Whoever clears the topic is no worker, and leaves it true all the same.
      if (["online", "offline"].includes(payload.toString())) {
        this.complaints.warn("another worker has our MQTT_CLIENT_ID; stop it, or give it its own");
      }
      publication.payload = Buffer.from("online");
    }
    // Mosquitto's bridge reports under `$SYS`, which is a broker's own.
    return topic.startsWith("$SYS/") ? undefined : this.sessions.publish(publication);
  }

  /** False if it is not taken. Left unanswered, a QoS 1 device sends it again on reconnecting. */
  #take(
    { payload, qos, retain }: Publication,
    from: Client,
    dup: boolean,
    settle: () => void,
  ): boolean {
    const { intake } = this.#options;
    if (this.#paused) {
      from.connection.pauseUntil(new Promise(() => {}));
      from.withdrawAnswer(qos);
      return false;
    }
    if (intake.backlog.bytes > HARD_LIMIT_BYTES) {
      throw new Unwelcome(REASON.overQuota, "the backlog is full");
    }
    const size = payload.length;
    intake.push({
      payload,
      size,
      retained: false,
      publishedRetained: retain,
      redelivered: dup,
      settle,
    });
    if (intake.backlog.full) from.connection.pauseUntil(intake.backlog.room());
    return true;
  }

  /** No connection is left that an error could end. */
  #publishWill(will: Publication): void {
    try {
      if (will.topic === this.#options.topic) {
        this.complaints.warn(
          `a device's last will is on ${will.topic}, and is not taken for an announcement; ` +
            "give it another topic",
        );
      }
      this.#deliver(will);
    } catch (error) {
      this.complaints.turnedAway({ from: "a will" }, messageOf(error));
    }
  }

  #send(topic: string, text: string, retain: boolean): void {
    this.sessions.publishOwn({ topic, payload: Buffer.from(text), qos: 0, retain });
  }

  #tick(): void {
    const now = this.clock.monotonic();
    for (const client of this.#clients) client.connection.serve(() => client.tick(now));
    this.sessions.tick();
  }
}
