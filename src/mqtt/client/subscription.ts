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

/** The QoS granted; undefined if the connection ended first. Throws if it is refused. */
export async function subscribe(client: MqttClient, filter: string): Promise<number | undefined> {
  if (
    filter.startsWith("$share/") && client.serverProperties?.sharedSubscriptionAvailable === false
  ) {
    throw new NeedsOperator(`the broker has no shared subscriptions; ${SHARING_CURE}`);
  }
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
 * Some brokers grant `$share/…` as an ordinary topic, and deliver nothing. This sends one message
 * through a shared subscription and one through a plain one, on topics that nobody else uses.
 * Throws if only the plain one comes. If neither does, an ACL is in the way: gives a warning.
 */
export async function proveSharing(
  server: Server,
  topic: string,
  group: string,
): Promise<string[]> {
  const shared = `${topic}/probe/${crypto.randomUUID()}`;
  const plain = `${topic}/probe/${crypto.randomUUID()}`;
  const came = new Set<string>();
  const enough = new AbortController();
  const client = await throwaway(server).catch(() => undefined);
  const send = async (client: MqttClient): Promise<void> => {
    client.on("message", (on) => {
      came.add(on);
      setTimeout(() => enough.abort(), on === shared ? 0 : GRACE_MS);
    });
    for (const filter of [filterOf(shared, group), plain]) await subscribe(client, filter);
    for (const to of [shared, plain]) await client.publishAsync(to, "probe");
  };
  if (client) {
    await within(PROOF_MS, send(client)).then(() => pause(PROOF_MS, enough.signal), () => {});
  }
  client?.end(true);
  if (came.has(shared)) return [];
  if (came.has(plain)) {
    throw new NeedsOperator(
      `the broker delivers nothing to a shared subscription; ${SHARING_CURE}`,
    );
  }
  return [
    "cannot prove that the broker delivers to MQTT_SHARE_GROUP, so going on without; " +
    `let this login read and write ${topic}/probe/+`,
  ];
}
