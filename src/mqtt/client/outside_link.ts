/** The link to an outside broker: a persistent session, kept up for as long as the worker runs. */
import { getLogger } from "@logtape/logtape";
import type { MqttClient } from "mqtt";
import { publicUrl } from "../../lib/address.ts";
import { type Monotonic, msSince, systemClock } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import { Throttle } from "../../lib/throttle.ts";
import { backoff, pause, within } from "../../lib/time.ts";
import type { Probes } from "../../liveness/delivery_check.ts";
import { type Call, type CallAnswer, parseProbe } from "../../liveness/roll_call.ts";
import {
  type FleetPayload,
  type Link,
  type LinkOptions,
  NeedsOperator,
  statusTopic,
} from "../link.ts";
import type { Server } from "./connect.ts";
import { Endings, STABLE_MS } from "./endings.ts";
import { logIn, NO_SESSION, SESSION, shortcomings } from "./login.ts";
import { Pings } from "./pings.ts";
import { Prober } from "./prober.ts";
import { withoutProbes } from "./probes.ts";
import { Receiver } from "./receiver.ts";
import { Sender } from "./sender.ts";
import { filterOf, subscribeSeeingFlags } from "./subscription.ts";
import { requireNoSession, SessionInUse } from "./visit.ts";

const log = getLogger("discovery");

const GAP_CHECK_MS = 200;
/** For so long, a share group's readiness waits for the trial of its test messages. */
const TRIAL_WAIT_MS = 5000;
const GOODBYE_MS = 1000;

export interface OutsideLinkOptions extends LinkOptions {
  server: Server;
  shareGroup?: string;
  /** Gives the whole client id, which may have to wait for the database. */
  wholeClientId(): Promise<string>;
  /** For a registry that keeps nothing. It takes nobody's session, and leaves none. */
  isTrial: boolean;
  clientIdIsSet: boolean;
  /** Whether any worker has heard a device before this one started. */
  ranBefore(): Promise<boolean>;
  onProbe(probe: Call | CallAnswer): void;
}

export class OutsideLink implements Link {
  readonly keepsMessages = true;
  readonly #openedAt = systemClock.monotonic();
  readonly #options: OutsideLinkOptions;
  readonly #receiver: Receiver;
  readonly #sender: Sender;
  readonly #pings: Pings;
  readonly #prober: Prober;
  readonly #endings = new Endings();
  readonly #closing = new AbortController();
  readonly #notices = new Throttle({ windowMs: 3_600_000, perKey: 1, total: 20 });
  #client: MqttClient | undefined;
  /** The latest connection on which our subscription was answered. */
  #answered: MqttClient | undefined;
  #fleet: FleetPayload | undefined;
  #hadSession = false;
  /** Whether the latest connection has found its session, and so its subscriptions. */
  #isResumed = false;
  /** We have ended the connection ourselves. */
  #gaveUp = false;

  constructor(options: OutsideLinkOptions) {
    this.#options = { ...options };
    this.#pings = new Pings(() => this.#receiver.unacknowledged);
    this.#receiver = new Receiver(options.topic, options.intake, (topic, payload) => {
      const probe = topic.startsWith(`${options.topic}/probe/`) && parseProbe(String(payload));
      if (probe) options.onProbe(probe);
    }, this.#pings);
    this.#sender = new Sender(options.topic);
    this.#prober = new Prober({
      ...options,
      sender: this.#sender,
      pings: this.#pings,
      reconnect: () => {
        this.#gaveUp = true;
        this.#client?.end(true);
      },
    });
    this.#keepUp();
  }

  get caughtUpAt(): Monotonic {
    // Pings do not show a worker that is away, so a group relies on them only if it must.
    const mayGetProbes = this.#options.shareGroup && this.#prober.isAllowed === undefined;
    return mayGetProbes ? this.#openedAt : this.#pings.caughtUpAt;
  }

  get probes(): Probes | undefined {
    return this.#prober.isAllowed ? this.#prober : undefined;
  }

  publish(kind: "events" | "rejected", key: string, payload: string): void {
    this.#sender.publish(kind, key, payload);
  }

  publishFleet(within: FleetPayload): void {
    this.#fleet = within;
    this.#sendFleet();
  }

  #sendFleet(): void {
    if (this.#fleet && this.#options.broker.up) this.#sender.publishFleet(this.#fleet);
  }

  ping(): void {
    if (this.#client?.connected) this.#client.sendPing();
  }

  pause(): void {
    this.#receiver.paused = true;
  }

  async close(): Promise<void> {
    this.#closing.abort();
    const client = this.#client;
    if (!client?.connected) return;
    const { clientId, isTrial, clientIdIsSet } = this.#options;
    let offline = this.#sender.publishStatus(clientId, "offline");
    // Each trial has a new id, whose status would stay for ever.
    if (isTrial && !clientIdIsSet) offline = this.#sender.publishStatus(clientId, "");
    await within(GOODBYE_MS, offline.then(() => client.endAsync())).catch(() => client.end(true));
  }

  async #keepUp(): Promise<void> {
    const { signal } = this.#closing;
    this.#options.clientId = await this.#options.wholeClientId();
    for (let failures = 1; !signal.aborted; failures++) {
      const started = systemClock.monotonic();
      const error = await this.#serve().catch((error: unknown) => error);
      if (signal.aborted) return;
      const cause = `${publicUrl(this.#options.server.url)}: ${messageOf(error)}`;
      this.#options.broker.fail("link", cause, error instanceof NeedsOperator);
      // Another try could throw that session's worker out again.
      if (error instanceof SessionInUse) return;
      if (msSince(started, systemClock) > STABLE_MS) failures = 1;
      await pause(backoff(failures), signal);
    }
  }

  /** Lasts as long as the broker serves us, and gives the reason why that ended. */
  async #serve(): Promise<Error> {
    for (;;) {
      const client = await this.#takeOver();
      const cause = this.#endings.watch(client);
      const closed = new Promise<void>((resolve) => client.once("close", () => resolve()));
      let refusal: Error | undefined;
      // Not awaited: behind a long redelivery, the answer itself may be skipped.
      this.#subscribe(client).catch((error) => {
        refusal = error;
        client.end(true);
      });
      if (await Promise.race([this.#untilGap(client), closed])) continue;
      await closed;
      client.end(true);
      const ourOwnDoing = this.#sender.detach() || this.#gaveUp;
      this.#gaveUp = false;
      return refusal ?? cause({ ourOwnDoing, wasSubscribed: this.#answered === client });
    }
  }

  /** An open connection is closed only afterwards: Mosquitto keeps far less for a client that is away. */
  async #takeOver(): Promise<MqttClient> {
    const { server, clientId, shareGroup, broker, isTrial } = this.#options;
    const old = this.#client;
    try {
      const prepare = (client: MqttClient): void => {
        this.#receiver.attach(client);
        this.#receiver.isCatchingUp = shareGroup !== undefined && !broker.up;
        this.#pings.attach(client, !broker.up);
        client.once("connect", ({ sessionPresent }) => this.#checkSession(sessionPresent));
      };
      if (isTrial && !this.#hadSession) await requireNoSession(server, clientId);
      const session = { ...isTrial ? NO_SESSION : SESSION, clientId };
      this.#client = await logIn(server, session, statusTopic(this.#options), prepare);
      this.#sender.attach(this.#client);
      return this.#client;
    } catch (error) {
      this.#endings.reset();
      throw error;
    } finally {
      old?.end(true);
    }
  }

  async #checkSession(present: boolean): Promise<void> {
    const { clientId, ranBefore, isTrial } = this.#options;
    const hadSession = this.#hadSession;
    this.#isResumed = present;
    if (present || isTrial) return;
    const isFirstStart = !hadSession && !await ranBefore();
    if (isFirstStart) return;
    this.#warnOnce(
      hadSession
        ? "the broker has lost our session, and what was sent while we were away; make it keep sessions"
        : `the broker has no session for ${clientId}. Unless that client id or the broker is new, ` +
          "it was lost or expired, with what was sent while the worker was away",
    );
  }

  #warnOnce(warning: string): void {
    if (this.#notices.allow(warning)) log.warn("{warning}", { warning });
  }

  /** True when the broker must send again what it skipped; false when the connection has ended. */
  async #untilGap(client: MqttClient): Promise<boolean> {
    const status = statusTopic(this.#options);
    for (; client.connected; await pause(GAP_CHECK_MS)) {
      const { gaps } = this.#receiver;
      await gaps.untilWorthALook();
      if (!client.connected || !this.#receiver.idle) continue;
      const burstEnded = gaps.takeBurstEnd();
      const awaitsAnswer = !this.#options.broker.up && this.#answered !== client;
      const skippedTheAnswer = burstEnded && awaitsAnswer;
      if (gaps.found || skippedTheAnswer) {
        this.#warnOnce(
          "the broker skipped messages, so asking for them again; raise its queue limit",
        );
        return true;
      }
      // Subscribing to our own retained status makes the broker send one more message.
      if (burstEnded) {
        client.subscribe(status, { qos: 1 }, () => client.unsubscribe(status, () => {}));
      }
    }
    return false;
  }

  async #beginToProbe(client: MqttClient): Promise<void> {
    const { topic, shareGroup } = this.#options;
    await this.#prober.begin(client);
    if (this.#prober.isAllowed !== false || !client.connected) return;
    const line = withoutProbes(topic, shareGroup);
    if (shareGroup) this.#warnOnce(line);
    else if (this.#notices.allow(line)) log.info("{line}", { line });
  }

  /** Announces nothing after a takeover, which devices have no reason to hear of. */
  async #subscribe(client: MqttClient): Promise<void> {
    const { topic, shareGroup, server, clientId, broker } = this.#options;
    if (broker.up && this.#isResumed) {
      this.#answered = client;
      this.#sendFleet();
      return await this.#prober.resume(client);
    }
    const filter = filterOf(topic, shareGroup);
    const qos = await subscribeSeeingFlags(client, filter);
    if (qos === undefined) return;
    this.#answered = client;
    this.#receiver.isCatchingUp = false;
    // Only a group's readiness depends on the trial.
    const probing = this.#beginToProbe(client);
    if (shareGroup) await Promise.race([probing, pause(TRIAL_WAIT_MS)]);
    if (!client.connected || this.#closing.signal.aborted) return;
    // A session from before the group was set would otherwise get every message twice.
    if (shareGroup) client.unsubscribe(topic, () => {});
    this.#hadSession = true;
    broker.ok("link");
    this.#sender.publishStatus(clientId, "online");
    this.#sendFleet();

    const version = client.options.protocolVersion === 5 ? "5" : "3.1.1";
    for (const warning of shortcomings(client, qos)) this.#warnOnce(warning);
    if (this.#notices.allow(version)) {
      log.info("subscribed to {filter} at {broker} as {client_id} (MQTT {version})", {
        filter,
        broker: publicUrl(server.url),
        client_id: clientId,
        version,
      });
    }
    await probing;
  }
}
