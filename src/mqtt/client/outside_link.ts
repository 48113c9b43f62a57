/** The link to an outside broker: a persistent session, kept up for as long as the worker runs. */
import { getLogger } from "@logtape/logtape";
import type { ISubscriptionMap, MqttClient } from "mqtt";
import { publicUrl } from "../../lib/address.ts";
import { msSince, systemClock } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import { Throttle } from "../../lib/throttle.ts";
import { backoff, pause, within } from "../../lib/time.ts";
import type { Probes } from "../../liveness/proof.ts";
import { type Answer, type Call, parseProbe } from "../../liveness/roll_call.ts";
import { type Link, type LinkOptions, NeedsOperator, statusTopic } from "../link.ts";
import type { Server } from "./connect.ts";
import { Endings, STABLE_MS } from "./endings.ts";
import { logIn, shortcomings } from "./login.ts";
import { offlineWorkers, probeTopic } from "./probes.ts";
import { Receiver } from "./receiver.ts";
import { Sender } from "./sender.ts";
import { filterOf, subscribe, tryProbes, withoutProbes } from "./subscription.ts";

const log = getLogger("discovery");

const GAP_CHECK_MS = 200;

export interface OutsideLinkOptions extends LinkOptions {
  server: Server;
  shareGroup?: string;
  /** Whether any worker has heard a device before this one started. */
  ranBefore(): Promise<boolean>;
  onProbe(probe: Call | Answer): void;
}

export class OutsideLink implements Link {
  answeredAt = systemClock.monotonic();
  probes: Probes | undefined;
  /** A ping is out, and nothing has come since. */
  #pinging = false;
  readonly #options: OutsideLinkOptions;
  readonly #receiver: Receiver;
  readonly #sender: Sender;
  readonly #endings: Endings;
  readonly #closing = new AbortController();
  readonly #notices = new Throttle({ windowMs: 3_600_000, perKey: 1, total: 20 });
  #client: MqttClient | undefined;
  /** The latest connection on which our subscription was answered. */
  #answered: MqttClient | undefined;
  #fleet: string | undefined;
  #fleetSent: { payload: string; on: MqttClient | undefined } | undefined;
  #hadSession = false;
  /** The latest connection on which all that we need is subscribed. */
  #ready: MqttClient | undefined;
  /** We have ended the connection ourselves. */
  #gaveUp = false;

  constructor(options: OutsideLinkOptions) {
    this.#options = options;
    this.#receiver = new Receiver(options.topic, options.intake, (topic, payload) => {
      const probe = topic.startsWith(`${options.topic}/probe/`) && parseProbe(String(payload));
      if (probe) options.onProbe(probe);
    });
    this.#sender = new Sender(options.topic);
    this.#endings = new Endings(options.clientId);
    this.#keepUp();
  }

  publish(kind: "events" | "rejected", key: string, payload: string): void {
    this.#sender.publish(kind, key, payload);
  }

  publishFleet(payload: string): void {
    this.#fleet = payload;
    this.#sendFleet();
  }

  #sendFleet(): void {
    const payload = this.#fleet;
    if (payload === undefined || !this.#options.broker.up) return;
    const sent = this.#fleetSent;
    const brokerHasIt = sent?.payload === payload && sent.on === this.#client;
    if (brokerHasIt) return;
    if (this.#sender.publish("fleet", undefined, payload)) {
      this.#fleetSent = { payload, on: this.#client };
    }
  }

  ping(): void {
    if (this.#pinging || !this.#client?.connected) return;
    this.#pinging = true;
    this.#client.sendPing();
  }

  pause(): void {
    this.#receiver.paused = true;
  }

  async close(): Promise<void> {
    this.#closing.abort();
    const client = this.#client;
    if (!client?.connected) return;
    this.#sender.publish("status", this.#options.clientId, "offline");
    await within(1000, client.endAsync()).catch(() => client.end(true));
  }

  async #keepUp(): Promise<void> {
    const { signal } = this.#closing;
    for (let failures = 1; !signal.aborted; failures++) {
      const started = systemClock.monotonic();
      const error = await this.#serve().catch((error: unknown) => error);
      if (signal.aborted) return;
      const cause = `${publicUrl(this.#options.server.url)}: ${messageOf(error)}`;
      this.#options.broker.fail("link", cause, error instanceof NeedsOperator);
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
    const { server, clientId, shareGroup, broker } = this.#options;
    const old = this.#client;
    try {
      const prepare = (client: MqttClient): void => {
        this.#receiver.attach(client);
        this.#receiver.isCatchingUp = shareGroup !== undefined && !broker.up;
        client.on("packetreceive", () => {
          this.answeredAt = systemClock.monotonic();
          this.#pinging = false;
        });
        client.once("connect", ({ sessionPresent }) => this.#checkSession(sessionPresent));
      };
      this.#client = await logIn(server, clientId, statusTopic(this.#options), prepare);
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
    const { clientId, ranBefore } = this.#options;
    const hadSession = this.#hadSession;
    if (present) return;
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
    const { topic, shareGroup, server, clientId } = this.#options;
    if (!this.probes && !await tryProbes(server, topic, shareGroup)) {
      const line = withoutProbes(topic, shareGroup);
      if (shareGroup) this.#warnOnce(line);
      else if (this.#notices.allow(line)) log.info("{line}", { line });
      return;
    }
    const own = probeTopic(topic, "worker", clientId);
    // Calls go at QoS 0, so that they take no room in the queue of a worker that is away.
    const calls = shareGroup && filterOf(probeTopic(topic, "group", shareGroup), shareGroup);
    const filters = { [own]: { qos: 1 }, ...calls && { [calls]: { qos: 0 } } } as ISubscriptionMap;
    if (!await client.subscribeAsync(filters).catch(() => undefined)) return;
    this.#ready = client;
    this.probes ??= this.#makeProbes();
  }

  #makeProbes(): Probes {
    const { topic, shareGroup = "", server } = this.#options;
    const send = (to: string, probe: Call, qos: 0 | 1): void =>
      void this.#ready?.publish(to, JSON.stringify(probe), { qos }, () => {});
    return {
      isConnected: () => this.#ready?.connected === true,
      call: (call) => send(probeTopic(topic, "group", shareGroup), call, 0),
      // At QoS 1, as announcements are: a cluster without its quorum may still carry QoS 0.
      answer: (answer) => send(probeTopic(topic, "worker", answer.caller), answer, 1),
      offline: () => offlineWorkers(server, topic),
      reconnect: () => {
        this.#gaveUp = true;
        this.#client?.end(true);
      },
    };
  }

  /** Does nothing after a takeover, which devices have no reason to hear of. */
  async #subscribe(client: MqttClient): Promise<void> {
    const { topic, shareGroup, server, clientId, broker } = this.#options;
    if (broker.up) {
      this.#answered = this.#ready = client;
      return;
    }
    const filter = filterOf(topic, shareGroup);
    const qos = await subscribe(client, filter);
    if (qos === undefined) return;
    this.#answered = client;
    this.#receiver.isCatchingUp = false;
    // Only a group's readiness depends on the trial.
    const probing = this.#beginToProbe(client);
    if (shareGroup) await probing;
    if (!client.connected || this.#closing.signal.aborted) return;
    // A session from before the group was set would otherwise get every message twice.
    if (shareGroup) client.unsubscribe(topic, () => {});
    this.#hadSession = true;
    broker.ok("link");
    this.#sender.publish("status", clientId, "online");
    this.#sendFleet();

    const version = client.options.protocolVersion === 5 ? "5" : "3.1.1";
    for (const warning of shortcomings(client, qos)) this.#warnOnce(warning);
    if (!this.#notices.allow(version)) return;
    log.info("subscribed to {filter} at {broker} as {client_id} (MQTT {version})", {
      filter,
      broker: publicUrl(server.url),
      client_id: clientId,
      version,
    });
  }
}
