/** Opens the worker's persistent session. */
import type { IClientOptions, MqttClient } from "mqtt";
import { messageOf } from "../../lib/errors.ts";
import { connect, hungUp, type Server } from "./connect.ts";
import { NeedsOperator } from "../link.ts";

/** CONNACK codes, in 3.1.1 and in 5. */
const WRONG_PASSWORD = [4, 0x86];
/** Mosquitto gives these for a wrong password too. */
const NOT_ADMITTED = [2, 5, 0x85, 0x87];
const BUSY = [3, 0x88, 0x89, 0x97, 0x9c, 0x9d, 0x9f];
const NO_RETAIN = 0x9a;
const NO_SUCH_QOS = 0x9b;

/** As in 3.1.1. */
const NEVER_EXPIRES = 0xffff_ffff;

export const SESSION: IClientOptions = {
  clean: false,
  keepalive: 15,
  properties: {
    // Mosquitto silently drops what exceeds this window plus a short queue.
    receiveMaximum: 65_535,
    sessionExpiryInterval: NEVER_EXPIRES,
  },
};

export const NO_SESSION: IClientOptions = {
  ...SESSION,
  clean: true,
  properties: { ...SESSION.properties, sessionExpiryInterval: 0 },
};

type Will = IClientOptions["will"];

/** Leaves `offline` on `willTopic` as last will, in the best form that the broker allows. */
export function logIn(
  server: Server,
  session: IClientOptions,
  willTopic: string,
  prepare: (client: MqttClient) => void,
): Promise<MqttClient> {
  const open = (will?: Will): Promise<MqttClient> => connect(server, { ...session, will }, prepare);
  const openWith = (will: NonNullable<Will>, confirmed = false): Promise<MqttClient> =>
    open(will).catch(async (error) => {
      const { code } = error;
      if (code === NO_RETAIN && will.retain) return openWith({ ...will, retain: false });
      if (code === NO_SUCH_QOS && will.qos) return openWith({ ...will, qos: 0 });
      if (BUSY.includes(code) || !(typeof code === "number" || hungUp(error))) throw error;
      const without = await open();
      if (confirmed) return without;
      // The will is to blame only if it is refused again, now that the broker is known to be up.
      await without.endAsync(true);
      return openWith(will, true);
    });
  // With a delay, the will is not published when we take over our own session.
  const properties = { willDelayInterval: 1 };
  return openWith({ topic: willTopic, payload: "offline", qos: 1, retain: true, properties })
    .catch((error) => Promise.reject(explainLogin(error)));
}

export function explainLogin(error: Error & { code?: number }): Error {
  const { code = 0 } = error;
  if (!WRONG_PASSWORD.includes(code) && !NOT_ADMITTED.includes(code)) return error;
  const orId = NOT_ADMITTED.includes(code)
    ? ", and MQTT_CLIENT_ID if the broker admits only some ids"
    : "";
  return new NeedsOperator(
    `the login was refused (${messageOf(error)}); check MQTT_USERNAME and MQTT_PASSWORD${orId}`,
  );
}

/** What a broker's answers to the login and the subscription take away. */
export function shortcomings({ serverProperties = {} }: MqttClient, qos?: number): string[] {
  const { sessionExpiryInterval: seconds = NEVER_EXPIRES, retainAvailable } = serverProperties;
  return [
    qos === 0 && "the broker granted only QoS 0, so it will redeliver nothing; allow QoS 1",
    seconds < NEVER_EXPIRES &&
    `the broker keeps our session for only ${seconds} s, so messages are lost if the worker is ` +
      "away for longer; raise its session expiry",
    retainAvailable === false &&
    "the broker retains no messages, so only those who are listening see our status change",
  ].filter((line) => line !== false);
}
