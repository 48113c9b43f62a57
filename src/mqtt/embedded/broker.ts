/**
 * The embedded broker. Announcements go from a device's connection straight to the intake, not
 * through a subscription, so that the device's own acknowledgement can wait for the commit.
 */
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { type AddressInfo, createServer, type Server } from "node:net";
import type { Aedes, AuthenticateError, Client, PublishPacket } from "aedes";
import type { Address } from "../../lib/address.ts";
import { type Monotonic, systemClock } from "../../lib/clock.ts";
import { sameSecret } from "../../lib/secret.ts";
import { nextTurn } from "../../lib/time.ts";
import { BACKLOG_BYTES } from "../../intake/backlog.ts";
import { misdirection } from "../../protocol/salvage.ts";
import { createAedes } from "./aedes.ts";
import { Complaints } from "./complaints.ts";
import { GuardedSocket, Unwelcome } from "./guarded_socket.ts";
import { Sessions } from "./sessions.ts";
import { type Link, type LinkOptions, statusTopic } from "../link.ts";

/** A device waits this long for its commit. After that it is answered from memory. */
const COMMIT_WAIT_MS = 2000;
/** A full backlog pauses each sender, but new connections bring one more message each. */
const HARD_LIMIT_BYTES = BACKLOG_BYTES * 1.5;
const BAD_LOGIN = 4;
/** A boot storm is thousands of connections at once. */
const CONNECTIONS_WAITING = 4096;
/** Mosquitto's bridge reports under `$SYS`, which is a broker's own. Only a will can have `+` or `#`. */
const NOT_PASSED_ON = /^$|^\$SYS\/|[+#]/;

export interface EmbeddedOptions extends LinkOptions {
  listen: Address;
  /** Lets in devices that give no login, even when one is set. */
  allowAnonymous: boolean;
  /** Hears of an announcement on another topic. */
  misdirected(payload: Uint8Array, reason: string): void;
}

export class EmbeddedBroker implements Link {
  readonly #options: EmbeddedOptions;
  readonly #statusTopic: string;
  readonly #aedes: Aedes;
  readonly #server: Server;
  /** Each client's latest publish, so that its acknowledgements go out in order. */
  readonly #latest = new WeakMap<Client, Promise<unknown>>();
  readonly #complaints = new Complaints();
  readonly #sessions = new Sessions((limit) =>
    this.#complaints.warn(
      `in the embedded broker ${limit}; for more, use a broker such as Mosquitto`,
    )
  );
  #fleet: string | undefined;
  #paused = false;

  private constructor(options: EmbeddedOptions) {
    this.#options = options;
    this.#statusTopic = statusTopic(options);
    this.#aedes = createAedes(this.#sessions, {
      authenticate: (client, username, password, done) => {
        if (!this.#admits(username, password?.toString())) {
          const error = new Unwelcome("its login is not MQTT_USERNAME and MQTT_PASSWORD");
          this.#complaints.failed(client, error);
          return done(Object.assign(error, { returnCode: BAD_LOGIN }) as AuthenticateError, false);
        }
        done(null, true);
      },
      takenOver: (old, by) => this.#complaints.takenOver(old, by),
      received: (client, packet, pass, done) => this.#received(client, packet, pass, done),
    });
    const onError = (client: Client, error: Error): void => this.#complaints.failed(client, error);
    this.#aedes.on("clientError", onError).on("connectionError", onError);
    this.#server = createServer({ noDelay: true }, (socket) => {
      this.#aedes.handle(new GuardedSocket(socket));
    });
  }

  /** Rejects with the system's error, such as EADDRINUSE, if it cannot listen. */
  static async start(options: EmbeddedOptions): Promise<EmbeddedBroker> {
    const broker = new EmbeddedBroker(options);
    await broker.#aedes.listen();
    try {
      const address = { ...options.listen, backlog: CONNECTIONS_WAITING };
      await once(broker.#server.listen(address), "listening");
    } catch (error) {
      broker.#aedes.close();
      throw error;
    }
    broker.#server.on("error", (error) => broker.#complaints.turnedAway(null, error.message));
    broker.#send(broker.#statusTopic, "online", true);
    options.broker.ok("link");
    return broker;
  }

  get address(): Address {
    return { ...this.#options.listen, port: (this.#server.address() as AddressInfo).port };
  }

  /** No connection lies between this broker and the intake. */
  get workedAt(): Monotonic {
    return systemClock.monotonic();
  }

  probe(): void {}

  publish(kind: "events" | "rejected", key: string, payload: string): void {
    this.#send(`${this.#options.topic}/${kind}/${key}`, payload, false);
  }

  publishFleet(payload: string): void {
    if (payload !== this.#fleet) this.#send(`${this.#options.topic}/fleet`, payload, true);
    this.#fleet = payload;
  }

  pause(): void {
    this.#paused = true;
  }

  async close(): Promise<void> {
    this.#server.close();
    this.#send(this.#statusTopic, "offline", true);
    await nextTurn();
    this.#aedes.close();
  }

  #send(topic: string, text: string, retain: boolean): void {
    this.#sessions.publish({ topic, payload: Buffer.from(text), qos: 0, retain });
  }

  #admits(username: string | undefined, password = ""): boolean {
    const wanted = this.#options;
    if (wanted.username === undefined || (wanted.allowAnonymous && !username)) return true;
    return sameSecret(`${username}\0${password}`, `${wanted.username}\0${wanted.password ?? ""}`);
  }

  #received(
    client: Client | null,
    packet: PublishPacket,
    pass: () => Promise<unknown> | undefined,
    done: (error?: Error) => void,
  ): void {
    const { topic, intake } = this.#options;
    if (packet.topic === this.#statusTopic && !this.#paused) {
      packet.payload = Buffer.from("online");
      this.#complaints.warn("another worker has our MQTT_CLIENT_ID; stop it, or give it its own");
    }
    const mistake = misdirection(packet.topic, topic, packet.payload as Buffer);
    if (mistake) this.#options.misdirected(packet.payload as Buffer, mistake);
    let turn = client ? this.#latest.get(client) : undefined;
    if (packet.topic === topic) {
      // Left unanswered, a QoS 1 device sends it again after it has reconnected.
      if (this.#paused) return;
      if (intake.backlog.bytes > HARD_LIMIT_BYTES) {
        return done(new Unwelcome("the backlog is full"));
      }
      const taken = this.#take(packet);
      turn = turn ? turn.then(() => taken) : taken;
      if (client) this.#latest.set(client, turn);
      if (intake.backlog.full) (client?.conn as GuardedSocket)?.pauseUntil(intake.backlog.room());
    }
    const behind = NOT_PASSED_ON.test(packet.topic) ? undefined : pass();
    if (behind) {
      turn = Promise.all([turn, behind]).then(() => {});
      if (client) this.#latest.set(client, turn);
    }
    if (turn) turn.then(() => done());
    else done();
  }

  /** Resolves when the device may be answered. */
  #take({ payload, qos, dup, retain }: PublishPacket): Promise<void> {
    const { promise, resolve } = Promise.withResolvers<void>();
    if (qos === 0) resolve();
    const timer = qos > 0 ? setTimeout(resolve, COMMIT_WAIT_MS) : undefined;
    this.#options.intake.push({
      payload: payload as Uint8Array,
      size: payload.length,
      retained: false,
      publishedRetained: retain,
      redelivered: dup,
      settle: () => {
        clearTimeout(timer);
        resolve();
      },
    });
    return promise;
  }
}
