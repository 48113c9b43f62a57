/**
 * Carries the tests of `liveness/delivery_check.ts` over the worker's own connection. A second connection
 * would do harm, since a broker may go by the login, and throw the first out.
 */
import type { ISubscriptionMap, MqttClient } from "mqtt";
import { systemClock } from "../../lib/clock.ts";
import { within } from "../../lib/time.ts";
import type { Probes } from "../../liveness/delivery_check.ts";
import { type Call, type CallAnswer, ROLL_CALL_MS } from "../../liveness/roll_call.ts";
import type { Pings } from "./pings.ts";
import { offlineWorkers, probeTopic, type Tester, tryProbes } from "./probes.ts";
import type { Sender } from "./sender.ts";
import { filterOf } from "./subscription.ts";

export interface ProberOptions {
  topic: string;
  shareGroup?: string;
  sender: Sender;
  pings: Pings;
  reconnect(): void;
}

export class Prober implements Probes {
  /** Undefined until the broker has shown whether it lets test messages through. */
  isAllowed: boolean | undefined;
  /** The latest connection on which all that we need is subscribed. */
  #ready: MqttClient | undefined;

  constructor(readonly options: ProberOptions) {}

  /** Subscribes, and tries a test message unless one has got through before. Throws as {@link tryProbes}. */
  async begin(client: MqttClient): Promise<void> {
    const { topic, shareGroup } = this.options;
    const clientId = String(client.options.clientId);
    const tester = this.#testerOn(client);
    const filters: ISubscriptionMap = { [probeTopic(topic, "worker", clientId)]: { qos: 1 } };
    // Calls go at QoS 0, so that they take no room in the queue of a worker that is away.
    if (shareGroup) filters[filterOf(this.#groupTopic, shareGroup)] = { qos: 0 };
    const works = (this.isAllowed || await tryProbes(tester, topic, shareGroup)) &&
      await tester.subscribe(filters);
    if (!client.connected) return;
    this.isAllowed ||= works;
    if (works) this.#ready = client;
  }

  /** For a connection that has taken over the session while the one before it was open. */
  async resume(client: MqttClient): Promise<void> {
    if (this.isAllowed) this.#ready = client;
    else await this.begin(client);
  }

  get clientId(): string {
    return String(this.#ready?.options.clientId);
  }

  /** NATS, which has no MQTT 5, keeps a queue for each subscription. */
  get mayOvertake(): boolean {
    return this.#ready?.options.protocolVersion !== 5;
  }

  isConnected(): boolean {
    return this.#ready?.connected === true;
  }

  call(call: Call): void {
    this.options.sender.publishProbe(this.#groupTopic, JSON.stringify(call), 0);
  }

  /** At QoS 1, as announcements are: a cluster without its quorum may still carry QoS 0. */
  answer(answer: CallAnswer): void {
    const { sender, topic } = this.options;
    sender.publishProbe(probeTopic(topic, "worker", answer.caller), JSON.stringify(answer), 1);
  }

  async offline(): Promise<string[]> {
    const { sender, topic } = this.options;
    const client = this.#ready;
    if (!client) return [];
    const subscribe: Tester["subscribe"] = (filters) => sender.subscribe("read status", filters);
    return await within(ROLL_CALL_MS, offlineWorkers({ client, subscribe }, topic)).catch(() => []);
  }

  reconnect(): void {
    this.options.reconnect();
  }

  get #groupTopic(): string {
    return probeTopic(this.options.topic, "group", this.options.shareGroup ?? "");
  }

  #testerOn(client: MqttClient): Tester {
    const { sender, pings } = this.options;
    return {
      client,
      subscribe: (filters) => sender.subscribe("read probe", filters),
      publish: (to, payload) => sender.publishProbe(to, payload, 0),
      mark(): () => boolean {
        const now = systemClock.monotonic();
        client.sendPing();
        return () => pings.caughtUpAt >= now;
      },
    };
  }
}
