import { Buffer } from "node:buffer";
import { publicUrl } from "../lib/address.ts";
import { messageOf } from "../lib/errors.ts";
import { within } from "../lib/time.ts";
import { Outbox } from "../mqtt/client/outbox.ts";
import { ONE_SESSION_PER_LOGIN, visit } from "../mqtt/client/visit.ts";
import { serverOf } from "../mqtt/open.ts";
import { parsePayload } from "../protocol/parse.ts";
import { simulatedDevice } from "../protocol/simulate.ts";
import {
  type Arguments,
  complain,
  count,
  print,
  program,
  readInput,
  settings,
  UsageError,
} from "./command.ts";
import { askWorker, workerAddress } from "./running.ts";

const MOST_DEVICES = 1_000_000;
const MOST_IN_FLIGHT = 500;
const ACKNOWLEDGE_MS = 30_000;

export async function announce(args: Arguments): Promise<number> {
  const { operand, options } = args;
  if (operand !== undefined && options.count !== undefined) {
    throw new UsageError("give a file or --count, not both");
  }
  const total = count(args, "count", MOST_DEVICES);
  const config = settings();
  const { mqtt, idPolicy } = config;
  const file = operand === undefined ? undefined : Buffer.from(await readInput(operand));
  const parsed = file && parsePayload(file, idPolicy);
  // It is sent all the same: seeing a rejection arrive is a fair thing to want.
  for (const reason of parsed?.kind === "rejected" ? parsed.reasons : []) {
    complain(`warning: the worker will reject this: ${reason}`);
  }

  const server = serverOf(mqtt);
  const where = publicUrl(server.url);
  // Whoever else has the embedded broker's port would be sent the devices' password.
  if (!mqtt.url && mqtt.username && !await askWorker(config)) {
    throw new Error(`no worker answers at ${workerAddress(config)}; start it, or set MQTT_URL`);
  }
  const { client, isBorrowed } = await visit(server, mqtt.clientId).catch((error) => {
    const hint = !mqtt.url && error.code === "ECONNREFUSED" ? ". Is the worker running?" : "";
    throw new Error(`cannot connect to ${where}: ${messageOf(error)}${hint}`, { cause: error });
  });
  const closed = new Promise<never>((_, reject) => {
    const why = isBorrowed ? `: ${ONE_SESSION_PER_LOGIN}` : "";
    client.once("close", () => reject(new Error(`${where} closed the connection${why}`)));
  });
  const outbox = new Outbox(client);
  let sent = 0;
  const publisher = async (): Promise<void> => {
    while (sent < total) {
      const number = ++sent;
      const payload = file ?? JSON.stringify(simulatedDevice(number));
      await within(ACKNOWLEDGE_MS, outbox.sendAndWait({ topic: mqtt.topic, payload, qos: 1 }));
    }
  };
  const window = Math.min(outbox.window, MOST_IN_FLIGHT);
  await Promise.race([Promise.all(Array.from({ length: window }, publisher)), closed]);
  await client.endAsync();

  const what = operand ??
    (total === 1 ? `device ${simulatedDevice(1).device.id}` : `${total} simulated devices`);
  print(`Announced ${what} on ${mqtt.topic} at ${where}`);
  if (!file) {
    const forget = `${program()} forget --search "${simulatedDevice(1).device.description}" --yes`;
    const fate = typeof config.lostAfter === "number" ? ", and will be lost" : "";
    print(`Simulated devices send no heartbeat${fate}. When you are done: ${forget}`);
  }
  return 0;
}
