/** A command's connection to the broker, which costs the worker neither its session nor its queue. */
import type { IClientOptions, MqttClient } from "mqtt";
import { connect, type Server } from "./connect.ts";
import { explainLogin, SESSION } from "./login.ts";

export const ONE_SESSION_PER_LOGIN = "the broker takes the login for the client id, so that a " +
  "command would take the worker's place. Give the command another login, in MQTT_USERNAME and " +
  "MQTT_PASSWORD";

export interface Visit {
  client: MqttClient;
  /** The session is the worker's. Nothing is acknowledged in it, and none of it may be changed. */
  isBorrowed: boolean;
}

/**
 * Its id begins with the worker's, since a broker may admit ids by their start.
 *
 * A broker may also ignore the id and go by the login. A clean start would then end the worker's
 * session. So we first ask to resume one, which for a new id there should not be.
 */
export async function visit(
  server: Server,
  workerId: string,
  options: IClientOptions = {},
): Promise<Visit> {
  const clientId = `${workerId}-${crypto.randomUUID().slice(0, 6)}`;
  let isBorrowed = false;
  const acknowledgeNothing = (client: MqttClient): void => {
    client.handleMessage = ({ qos }, done) => done(qos > 0 ? new Error("not ours") : undefined);
    client.once("connect", ({ sessionPresent }) => isBorrowed = sessionPresent);
  };
  try {
    const first = await connect(server, { ...SESSION, clientId }, acknowledgeNothing);
    if (isBorrowed) return { client: first.on("error", () => {}), isBorrowed };
    await first.endAsync();
    return { client: await connect(server, { ...options, clientId, clean: true }), isBorrowed };
  } catch (error) {
    throw explainLogin(error as Error);
  }
}
