/** Opens one MQTT connection. Reconnecting is the caller's job. */
import type { Duplex } from "node:stream";
import mqtt, { type IClientOptions, type MqttClient } from "mqtt";
import { unbracketed } from "../../lib/address.ts";
import { Trimmer } from "./trimmer.ts";

export interface Server {
  url: URL;
  username?: string;
  password?: string;
  /** PEM texts. */
  tls?: { ca?: string; cert?: string; key?: string };
}

const CONNECT_TIMEOUT_MS = 10_000;
/** CONNACK codes, in 3.1.1 and in 5. */
const WRONG_VERSION = [1, 0x84];

class ClosedUnanswered extends Error {
  constructor(username = "") {
    const hint = /\p{Cc}/u.test(username)
      ? "MQTT_USERNAME has a line break or another control character, which MQTT forbids"
      : "do scheme, port and TLS match?";
    super(`the broker closed the connection without an answer; ${hint}`);
  }
}

export function hungUp(error: unknown): boolean {
  return error instanceof ClosedUnanswered || (error as { code?: string }).code === "ECONNRESET";
}

/**
 * Unless the options name a version, tries MQTT 5, then 3.1.1 if the broker refuses it. Every call
 * starts with 5 again, so that a broker caught while starting does not narrow the receive window
 * for good. `prepare` runs before any packet is read, because a resumed session delivers at once.
 */
export async function connect(
  server: Server,
  options: IClientOptions,
  prepare: (client: MqttClient) => void = () => {},
): Promise<MqttClient> {
  if (options.protocolVersion) return attempt(server, options, prepare);
  try {
    return await attempt(server, { ...options, protocolVersion: 5 }, prepare);
  } catch (error) {
    // Some 3.1.1 brokers hang up on a version that they do not know.
    const { code } = error as { code?: string | number };
    if (!hungUp(error) && !WRONG_VERSION.includes(Number(code))) throw error;
    return attempt(server, { ...options, protocolVersion: 4, properties: undefined }, prepare);
  }
}

function attempt(
  { url, username, password, tls }: Server,
  options: IClientOptions,
  prepare: (client: MqttClient) => void,
): Promise<MqttClient> {
  const protocol = url.protocol.slice(0, -1) as IClientOptions["protocol"];
  const client = mqtt.connect({
    protocol,
    // A WebSocket URL is built from this, and needs an IPv6 address in brackets.
    hostname: url.protocol.startsWith("ws") ? url.hostname : unbracketed(url.hostname),
    port: Number(url.port) || undefined,
    path: url.pathname + url.search,
    username,
    password,
    ...tls,
    connectTimeout: CONNECT_TIMEOUT_MS,
    reconnectPeriod: 0,
    resubscribe: false,
    // The cache is 65,536 small buffers, several MiB, for little gain.
    writeCache: false,
    // The default allocates for each of its many calls, even when it is silent.
    log() {},
    ...options,
    manualConnect: true,
  });
  trimLargeMessages(client);
  client.connect();
  // Without this an acknowledgement can sit in the kernel for 40 ms.
  (client.stream as { setNoDelay?(on: boolean): void }).setNoDelay?.(true);
  prepare(client);
  return new Promise((resolve, reject) => {
    const fail = (error: Error): void => {
      client.end(true);
      reject(error);
    };
    const closed = (): void => fail(new ClosedUnanswered(username));
    client.once("error", fail).once("close", closed).once("connect", () => {
      client.off("error", fail).off("close", closed);
      resolve(client);
    });
  });
}

/** MQTT.js pipes its socket straight into its parser, and has no hook between the two. */
function trimLargeMessages(client: MqttClient): void {
  const inner = client as unknown as { streamBuilder(client: MqttClient): Duplex };
  const build = inner.streamBuilder;
  inner.streamBuilder = () => {
    const stream = build(client);
    const trimmed = stream.pipe(new Trimmer(client.options.protocolVersion === 5));
    return Object.assign(stream, { pipe: trimmed.pipe.bind(trimmed) });
  };
}
