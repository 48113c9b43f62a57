/** Looks at a share group for `doctor`, by a client that is no member of it. */
import type { MqttClient } from "mqtt";
import { pause, within } from "../lib/time.ts";
import { describeAbsence, parseProbe, ROLL_CALL_MS, RollCall } from "../liveness/roll_call.ts";
import { Outbox } from "./client/outbox.ts";
import {
  offlineWorkers,
  probeTopic,
  type Tester,
  tryProbes,
  withoutProbes,
} from "./client/probes.ts";

/** Gives its problems. */
export async function examineGroup(
  client: MqttClient,
  topic: string,
  group: string,
): Promise<string[]> {
  const outbox = new Outbox(client);
  const tester: Tester = {
    client,
    subscribe: (filters) =>
      within(ROLL_CALL_MS, client.subscribeAsync(filters)).then(() => true, () => false),
    publish: (topic, payload) => outbox.send({ topic, payload, qos: 0 }),
    // A new session has no queue.
    mark: () => () => true,
  };
  if (!await tryProbes(tester, topic, group)) return [withoutProbes(topic, group)];
  const { answers, isAnswered, cutOff } = await callTheRoll(tester, topic, group);
  // With no answer at all, no worker runs that could blame a device.
  if (answers.length === 0 || (isAnswered && cutOff.length === 0)) return [];
  return [describeAbsence(cutOff, await offlineWorkers(tester, topic))];
}

async function callTheRoll(tester: Tester, topic: string, group: string): Promise<RollCall> {
  const rollCall = new RollCall(String(tester.client.options.clientId), 0);
  const done = new AbortController();
  tester.client.on("message", (_, payload) => {
    const probe = parseProbe(String(payload));
    if (probe && "by" in probe) rollCall.note(probe);
    if (rollCall.isAnswered) done.abort();
  });
  for (const call of rollCall.calls) {
    tester.publish(probeTopic(topic, "group", group), JSON.stringify(call));
  }
  await pause(ROLL_CALL_MS, done.signal);
  return rollCall;
}
