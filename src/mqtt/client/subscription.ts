/** Subscribing, and finding out whether a subscription delivers. */
import type { IClientOptions, MqttClient } from "mqtt";
import { messageOf } from "../../lib/errors.ts";
import { pause, within } from "../../lib/time.ts";
import { NeedsOperator } from "../link.ts";
import { connect, type Server } from "./connect.ts";

const SHARING_CURE = "unset MQTT_SHARE_GROUP and run one worker";
const PROOF_MS = 3000;
/** How much later than the plain message the shared one may come. */
const GRACE_MS = 1000;

export function filterOf(topic: string, shareGroup: string | undefined): string {
  return shareGroup ? `$share/${shareGroup}/${topic}` : topic;
}

function requireSharing({ serverProperties }: MqttClient): void {
  if (serverProperties?.sharedSubscriptionAvailable !== false) return;
  throw new NeedsOperator(`the broker has no shared subscriptions; ${SHARING_CURE}`);
}

/** The QoS granted; undefined if the connection ended first. Throws if it is refused. */
export async function subscribe(client: MqttClient, filter: string): Promise<number | undefined> {
  if (filter.startsWith("$share/")) requireSharing(client);
  const [grant] = await client.subscribeAsync(filter, { qos: 1 }).catch((error) => {
    if (!error.packet) return [];
    throw new NeedsOperator(
      `the subscription to ${filter} was refused (${messageOf(error)}); check the broker's ACL`,
    );
  });
  return grant?.qos;
}

/** A client with no session and an id of its own, so that nothing it does can disturb a worker. */
export function throwaway(server: Server, options: IClientOptions = {}): Promise<MqttClient> {
  const clientId = `discovery${crypto.randomUUID().slice(-12)}`;
  return connect(server, {
    ...options,
    clientId,
    clean: true,
  });
}

/**
 * Whether the broker lets our test messages through. It is tried by a client of its own, since a
 * broker may hang up over a forbidden topic.
 *
 * Some brokers grant `$share/…` as an ordinary topic, and deliver nothing. So with a group, one
 * message goes through a shared subscription and one through a plain one, on topics that nobody
 * else uses. Throws if only the plain one comes, or the broker says that it cannot share.
 */
export async function tryProbes(server: Server, topic: string, group?: string): Promise<boolean> {
  const plain = `${topic}/probe/${crypto.randomUUID()}`;
  const wanted = group ? `${topic}/probe/${crypto.randomUUID()}` : plain;
  const came = new Set<string>();
  const enough = new AbortController();
  const client = await throwaway(server).catch(() => undefined);
  if (!client) return false;
  client.on("error", () => {}).on("message", (on) => {
    came.add(on);
    setTimeout(() => enough.abort(), on === wanted ? 0 : GRACE_MS);
  });
  const send = async (): Promise<void> => {
    for (const filter of new Set([filterOf(wanted, group), plain])) await subscribe(client, filter);
    for (const to of new Set([wanted, plain])) await client.publishAsync(to, "probe");
  };
  try {
    if (group) requireSharing(client);
    await within(PROOF_MS, send()).then(() => pause(PROOF_MS, enough.signal), () => {});
  } finally {
    client.end(true);
  }
  if (came.has(wanted) || !came.has(plain)) return came.has(wanted);
  throw new NeedsOperator(`the broker delivers nothing to a shared subscription; ${SHARING_CURE}`);
}

/** For when {@link tryProbes} gives false. */
export function withoutProbes(topic: string, group: string | undefined): string {
  const what = group ? "to MQTT_SHARE_GROUP, and that no worker is away" : "messages";
  return `cannot prove that the broker delivers ${what}, so going on without; ` +
    `let this login read and write ${topic}/probe/+`;
}
