/** Carries the tests of `liveness/proof.ts` over an outside broker. */
import { hash } from "node:crypto";
import type { MqttClient } from "mqtt";
import { pause, within } from "../../lib/time.ts";
import { parseProbe, ROLL_CALL_MS, RollCall } from "../../liveness/roll_call.ts";
import type { Server } from "./connect.ts";
import { subscribe, throwaway } from "./subscription.ts";

/** A broker sends its retained messages right after it has answered the subscription. */
export const RETAINED_WAIT_MS = 300;

/** Its last level is a hash, since not every broker takes every name in a topic. */
export function probeTopic(topic: string, kind: "group" | "worker", name: string): string {
  return `${topic}/probe/${kind}-${hash("sha256", name, "hex").slice(0, 16)}`;
}

/** The client ids whose retained status is `offline`. Empty if we may not read that. */
export async function offlineWorkers(server: Server, topic: string): Promise<string[]> {
  const ids: string[] = [];
  const client = await throwaway(server).catch(() => undefined);
  if (!client) return ids;
  client.on("error", () => {}).on("message", (on, payload) => {
    if (String(payload) === "offline") ids.push(on.slice(on.lastIndexOf("/") + 1));
  });
  await within(ROLL_CALL_MS, subscribe(client, `${topic}/status/+`))
    .then(() => pause(RETAINED_WAIT_MS), () => {});
  client.end(true);
  return ids.sort();
}

/** One roll call by a client that is no member of the group. */
export async function callTheRoll(
  client: MqttClient,
  topic: string,
  group: string,
): Promise<RollCall> {
  const caller = String(client.options.clientId);
  const rollCall = new RollCall(caller, 0);
  const done = new AbortController();
  client.on("message", (_, payload) => {
    const probe = parseProbe(String(payload));
    if (probe && "by" in probe) rollCall.note(probe);
    if (rollCall.isAnswered) done.abort();
  });
  await within(ROLL_CALL_MS, subscribe(client, probeTopic(topic, "worker", caller)));
  for (const call of rollCall.calls) {
    client.publish(probeTopic(topic, "group", group), JSON.stringify(call));
  }
  await pause(ROLL_CALL_MS, done.signal);
  return rollCall;
}
