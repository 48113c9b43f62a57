/** Subscribing to the announcements. */
import type { MqttClient } from "mqtt";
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
