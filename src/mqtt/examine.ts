/** Looks at the broker for `doctor`, with a client of its own. */
import type { Buffer } from "node:buffer";
import { lookup } from "node:dns/promises";
import type { MqttClient } from "mqtt";
import type { Config } from "../config/config.ts";
import { isLoopback, publicUrl, unbracketed } from "../lib/address.ts";
import { messageOf } from "../lib/errors.ts";
import { type Finding, fix, hint, ok, verdict } from "../lib/finding.ts";
import { pause, within } from "../lib/time.ts";
import { misdirection, RETAINED_CURE, salvage } from "../protocol/salvage.ts";
import { SESSION, shortcomings } from "./client/login.ts";
import { RETAINED_WAIT_MS } from "./client/probes.ts";
import { subscribe } from "./client/subscription.ts";
import { ONE_SESSION_PER_LOGIN, visit } from "./client/visit.ts";
import { examineGroup } from "./examine_group.ts";
import { serverOf } from "./open.ts";

const MOST_FINDINGS = 20;
const ANSWER_MS = 5000;

/** For a broker that is not ours. */
export async function reachOfBroker(mqtt: Config["mqtt"]): Promise<Finding> {
  const { url } = serverOf(mqtt);
  const port = Number(url.port || { "mqtt:": 1883, "mqtts:": 8883 }[url.protocol]);
  const answers = (hostname: string): Promise<boolean> =>
    within(ANSWER_MS, Deno.connect({ hostname, port })).then((c) => c.close() ?? true, () => false);
  const { address } = await lookup(unbracketed(url.hostname)).catch(() => ({ address: "" }));
  const isLocal = Deno.build.os === "linux" && isLoopback(address) && await answers("127.0.0.1");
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
  const cutOff = workerIsCutOff
    ? [`${where} lets us in, but is down for the running worker; its log says why`]
    : [];
  let client: MqttClient | undefined;
  try {
    // Asking as the worker does shows what the broker would grant it.
    const visited = await visit(server, mqtt.clientId, { properties: SESSION.properties });
    if (visited.isBorrowed) {
      visited.client.end(true);
      yield* cutOff.map((problem) => fix("broker", problem));
      yield hint("broker", `${where} lets us in, and no more is checked: ${ONE_SESSION_PER_LOGIN}`);
      if (listenMs) yield fix("topics", `cannot listen: ${ONE_SESSION_PER_LOGIN}`);
      return;
    }
    client = visited.client;
    const retained: string[] = [];
    client.on("message", (topic, payload, { retain }) => {
      if (!retain || topic !== mqtt.topic) return;
      const sender = salvage(payload).mac ?? "an unknown MAC";
      retained[0] = `it retains an announcement from ${sender} on ${topic}. ${RETAINED_CURE}`;
    });
    const qos = await within(ANSWER_MS, subscribe(client, mqtt.topic));
    await pause(RETAINED_WAIT_MS);
    const problems = [...shortcomings(client, qos), ...retained];
    if (mqtt.shareGroup) problems.push(...await examineGroup(client, mqtt.topic, mqtt.shareGroup));
    problems.push(...cutOff);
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
    } else yield fix("broker", `${where}: ${messageOf(error)}${cure}`);
  } finally {
    const properties = { sessionExpiryInterval: 0 };
    if (client) await within(ANSWER_MS, client.endAsync(false, { properties })).catch(() => {});
  }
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
