/** The topics of our test messages, and what both the worker and `doctor` find out with them. */
import { hash } from "node:crypto";
import type { ISubscriptionMap, MqttClient } from "mqtt";
import { pause } from "../../lib/time.ts";
import { NeedsOperator } from "../link.ts";
import { filterOf, requireSharing, SHARING_CURE } from "./subscription.ts";

/** A broker sends its retained messages right after it has answered the subscription. */
export const RETAINED_WAIT_MS = 300;
const TRIAL_MS = 3000;
/** How much later than the plain message the shared one may come. */
const GRACE_MS = 1000;

/** A connection, with its owner's ways to use it. */
export interface Tester {
  client: MqttClient;
  /** False if it is not granted. */
  subscribe(filters: ISubscriptionMap): Promise<boolean>;
  publish(topic: string, payload: string): void;
  /** What this gives tells later whether all that was published up to now has been delivered. */
  mark(): () => boolean;
}

/** Its last level is a hash, since not every broker takes every name in a topic. */
export function probeTopic(
  topic: string,
  kind: "group" | "worker" | "trial",
  name: string,
): string {
  return `${topic}/probe/${kind}-${hash("sha256", name, "hex").slice(0, 16)}`;
}

/**
 * Whether the broker lets our test messages through. The client stays subscribed to its own.
 *
 * Some brokers grant `$share/…` as an ordinary topic, and deliver nothing. So with a group, one
 * message goes through a shared subscription and one through a plain one, on topics that nobody
 * else uses. Throws if only the plain one comes, or the broker says that it cannot share.
 */
export async function tryProbes(tester: Tester, topic: string, group?: string): Promise<boolean> {
  const { client } = tester;
  if (group) requireSharing(client);
  const clientId = String(client.options.clientId);
  const plain = probeTopic(topic, "worker", clientId);
  const wanted = group ? probeTopic(topic, "trial", clientId) : plain;
  const filter = filterOf(wanted, group);
  if (!await tester.subscribe({ [plain]: { qos: 1 }, [filter]: { qos: 1 } })) return false;
  const came = new Set<string>();
  let enough = new AbortController();
  using _listening = listen(client, (on) => {
    if (on !== plain && on !== wanted) return;
    came.add(on);
    const attempt = enough;
    setTimeout(() => attempt.abort(), on === wanted ? 0 : GRACE_MS);
  });
  // Behind a long queue, a message that has not come proves nothing.
  for (let isDecided = false; !isDecided && client.connected;) {
    enough = new AbortController();
    for (const to of new Set([wanted, plain])) tester.publish(to, "probe");
    const isDelivered = tester.mark();
    await pause(TRIAL_MS, enough.signal);
    isDecided = came.has(wanted) || isDelivered();
  }
  if (group) client.unsubscribe(filter, () => {});
  if (came.has(wanted) || !came.has(plain) || !client.connected) return came.has(wanted);
  throw new NeedsOperator(`the broker delivers nothing to a shared subscription; ${SHARING_CURE}`);
}

/** For when {@link tryProbes} gives false. */
export function withoutProbes(topic: string, group: string | undefined): string {
  const what = group ? "to MQTT_SHARE_GROUP, and that no worker is away" : "messages";
  return `cannot prove that the broker delivers ${what}, so going on without; ` +
    `let this login read and write ${topic}/probe/+`;
}

/** The client ids whose retained status is `offline`. Empty if we may not read that. */
export async function offlineWorkers(
  { client, subscribe }: Pick<Tester, "client" | "subscribe">,
  topic: string,
): Promise<string[]> {
  const start = `${topic}/status/`;
  const ids = new Set<string>();
  using _listening = listen(client, (on, payload) => {
    if (on.startsWith(start) && String(payload) === "offline") ids.add(on.slice(start.length));
  });
  if (!await subscribe({ [`${start}+`]: { qos: 0 } })) return [];
  await pause(RETAINED_WAIT_MS);
  client.unsubscribe(`${start}+`, () => {});
  return [...ids].sort();
}

function listen(client: MqttClient, listener: (on: string, payload: unknown) => void): Disposable {
  client.on("message", listener);
  return { [Symbol.dispose]: () => void client.off("message", listener) };
}
