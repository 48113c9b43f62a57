/** Looks at the broker for `doctor`, with a throwaway client that cannot disturb a worker. */
import type { Buffer } from "node:buffer";
import type { MqttClient } from "mqtt";
import type { Config } from "../config/config.ts";
import { isLoopback, publicUrl } from "../lib/address.ts";
import { messageOf } from "../lib/errors.ts";
import { type Finding, fix, hint, ok, verdict } from "../lib/finding.ts";
import { pause, within } from "../lib/time.ts";
import { describeAbsence } from "../liveness/roll_call.ts";
import { misdirection, RETAINED_CURE, salvage } from "../protocol/salvage.ts";
import { explainLogin, SESSION, shortcomings } from "./client/login.ts";
import { callTheRoll, offlineWorkers, RETAINED_WAIT_MS } from "./client/probes.ts";
import { subscribe, throwaway, tryProbes, withoutProbes } from "./client/subscription.ts";
import { serverOf } from "./open.ts";

const MOST_FINDINGS = 20;
const ANSWER_MS = 5000;

export async function reachOfBroker(mqtt: Config["mqtt"]): Promise<Finding> {
  const { url } = serverOf(mqtt);
  if (!mqtt.url && isLoopback(mqtt.listen.host)) {
    // With no listener set, this is the quick start, and nothing is wrong yet.
    return (mqtt.listenIsSet ? fix : hint)(
      "LAN",
      "the embedded broker listens only on this machine; set MQTT_LISTEN=0.0.0.0:1883 and a login",
    );
  }
  const port = Number(url.port || { "mqtt:": 1883, "mqtts:": 8883 }[url.protocol]);
  const answers = (hostname: string): Promise<boolean> =>
    within(ANSWER_MS, Deno.connect({ hostname, port })).then((c) => c.close() ?? true, () => false);
  const isLocal = Deno.build.os === "linux" && isLoopback(url.hostname) &&
    await answers("127.0.0.1");
  if (!isLocal) {
    return ok("LAN", "nothing in the settings keeps devices out; the network is not checked");
  }
  // On Linux, a listener on every address answers at this second loopback address too.
  if (await answers("127.0.0.2")) {
    return ok("LAN", `port ${port} listens beyond loopback; a firewall is not checked`);
  }
  const cure = `in Mosquitto, set "listener ${port}"`;
  return fix("LAN", `the broker on port ${port} seems to listen only on this machine; ${cure}`);
}

export async function* examineBroker(
  mqtt: Config["mqtt"],
  listenMs: number | undefined,
  /** Whether the running worker says that its broker is down. */
  workerIsCutOff: boolean,
): AsyncGenerator<Finding> {
  const server = serverOf(mqtt);
  const where = publicUrl(server.url);
  let client: MqttClient | undefined;
  try {
    // Asking as the worker does shows what the broker would grant it.
    client = await throwaway(server, { properties: SESSION.properties });
    const retained: string[] = [];
    client.on("message", (topic, payload, { retain }) => {
      if (!retain || topic !== mqtt.topic) return;
      const sender = salvage(payload).mac ?? "an unknown MAC";
      retained[0] = `it retains an announcement from ${sender} on ${topic}. ${RETAINED_CURE}`;
    });
    const qos = await within(ANSWER_MS, subscribe(client, mqtt.topic));
    await pause(RETAINED_WAIT_MS);
    const problems = [...shortcomings(client, qos), ...retained];
    if (mqtt.shareGroup) problems.push(...await examineGroup(client, mqtt, mqtt.shareGroup));
    if (workerIsCutOff) {
      problems.push(`${where} lets us in, but is down for the running worker; its log says why`);
    }
    yield* verdict(
      "broker",
      problems,
      `${where} takes the login, and grants ${mqtt.topic} at QoS 1`,
    );
    if (listenMs) yield* await listen(client, mqtt.topic, listenMs);
  } catch (error) {
    const isAway = (error as { code?: string }).code === "ECONNREFUSED";
    const cure = isAway ? `; start it, or correct MQTT_URL` : "";
    if (isAway && !mqtt.url && !listenMs) {
      yield ok("broker", `the embedded one will start at ${where}`);
    } else yield fix("broker", `${where}: ${messageOf(explainLogin(error as Error))}${cure}`);
  } finally {
    const properties = { sessionExpiryInterval: 0 };
    if (client) await within(ANSWER_MS, client.endAsync(false, { properties })).catch(() => {});
  }
}

async function examineGroup(
  client: MqttClient,
  mqtt: Config["mqtt"],
  group: string,
): Promise<string[]> {
  const server = serverOf(mqtt);
  if (!await tryProbes(server, mqtt.topic, group)) return [withoutProbes(mqtt.topic, group)];
  const { answers, isAnswered, cutOff } = await callTheRoll(client, mqtt.topic, group);
  // With no answer at all, no worker runs that could blame a device.
  if (answers.length === 0 || (isAnswered && cutOff.length === 0)) return [];
  return [describeAbsence(cutOff, await offlineWorkers(server, mqtt.topic))];
}

async function listen(client: MqttClient, wanted: string, ms: number): Promise<Finding[]> {
  const mistakes = new Map<string, string>();
  let heard = 0;
  client.on("message", (topic, payload: Buffer) => {
    if (topic === wanted) heard++;
    const mistake = mistakes.size < MOST_FINDINGS && misdirection(topic, wanted, payload);
    if (mistake) mistakes.set(topic, `${salvage(payload).mac ?? "a device"}: ${mistake}`);
  });
  await client.unsubscribeAsync(wanted);
  await within(ANSWER_MS, subscribe(client, "#"));
  await pause(ms);
  if (!client.connected) throw new Error("it ended the connection while we listened");
  const fine = `${heard} message(s) on ${wanted}, and no announcement elsewhere`;
  return verdict("topics", [...mistakes.values()], fine);
}
