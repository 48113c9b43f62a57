/** Subscribing to the announcements. */
import type { IPublishPacket, MqttClient } from "mqtt";
import { messageOf } from "../../lib/errors.ts";
import { NeedsOperator } from "../link.ts";

export const SHARING_CURE = "unset MQTT_SHARE_GROUP and run one worker";

export function filterOf(topic: string, shareGroup: string | undefined): string {
  return shareGroup ? `$share/${shareGroup}/${topic}` : topic;
}

export function requireSharing({ serverProperties }: MqttClient): void {
  if (serverProperties?.sharedSubscriptionAvailable !== false) return;
  throw new NeedsOperator(`the broker has no shared subscriptions; ${SHARING_CURE}`);
}

/** The QoS granted; undefined if the connection ended first. Throws if it is refused. */
export async function subscribe(
  client: MqttClient,
  filter: string,
  rap = false,
): Promise<number | undefined> {
  if (filter.startsWith("$share/")) requireSharing(client);
  const [grant] = await client.subscribeAsync(filter, { qos: 1, rap }).catch((error) => {
    if (!error.packet) return [];
    throw new NeedsOperator(
      `the subscription to ${filter} was refused (${messageOf(error)}); check the broker's ACL`,
    );
  });
  return grant?.qos;
}

/** Marks what comes after the retained message that a subscription brings. */
const LIVE = 1;
const NO_RETAINED_MESSAGES = 2;

/**
 * As {@link subscribe}. MQTT 5 can also show whether a message was published as retained, with the
 * same flag that marks a replay. So we subscribe once for the replay, and again for all that follows.
 */
export function subscribeSeeingFlags(
  client: MqttClient,
  filter: string,
): Promise<number | undefined> {
  const { subscriptionIdentifiersAvailable = true } = client.serverProperties ?? {};
  const canShow = client.options.protocolVersion === 5 && subscriptionIdentifiersAvailable;
  if (filter.startsWith("$share/")) requireSharing(client);
  const granted = subscribe(client, filter, canShow);
  const properties = { subscriptionIdentifier: LIVE };
  const live = { qos: 1, rap: true, rh: NO_RETAINED_MESSAGES, properties } as const;
  if (canShow) client.subscribe(filter, live, () => {});
  return granted;
}

export function flagsOf(
  { retain, properties }: IPublishPacket,
): { retained: boolean; publishedRetained?: boolean } {
  const isLive = [properties?.subscriptionIdentifier].flat().includes(LIVE);
  return isLive ? { retained: false, publishedRetained: retain } : { retained: retain };
}
