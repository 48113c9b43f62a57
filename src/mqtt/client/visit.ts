/** Connections of commands and trials, which cost the worker neither its session nor its queue. */
import type { IClientOptions, MqttClient } from "mqtt";
import { NeedsOperator } from "../link.ts";
import { connect, type Server } from "./connect.ts";
import { explainLogin, SESSION } from "./login.ts";

export const ONE_SESSION_PER_LOGIN = "the broker takes the login for the client id, so that a " +
  "command would take the worker's place. Give the command another login, in MQTT_USERNAME and " +
  "MQTT_PASSWORD";

export class SessionInUse extends NeedsOperator {}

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
  try {
    const borrowed = await borrowSession(server, clientId);
    if (borrowed) return { client: borrowed, isBorrowed: true };
    const client = await connect(server, { ...options, clientId, clean: true });
    return { client, isBorrowed: false };
  } catch (error) {
    throw explainLogin(error as Error);
  }
}

/** To be called before a worker on `memory:` connects, which would end a session that is there. */
export async function requireNoSession(server: Server, clientId: string): Promise<void> {
  const borrowed = await borrowSession(server, clientId).catch((error) => {
    throw explainLogin(error);
  });
  if (!borrowed) return;
  borrowed.end(true);
  throw new SessionInUse(
    `the broker keeps messages for ${clientId} or its login, and memory: would take them for ` +
      `good. Start again with another MQTT_CLIENT_ID or login, or after ending that session: ` +
      `mosquitto_sub -i ${clientId} -t none -E`,
  );
}

/** Gives a connection if there is a session. If not, it leaves an empty one, for a clean start to end. */
async function borrowSession(server: Server, clientId: string): Promise<MqttClient | undefined> {
  let isPresent = false;
  const client = await connect(server, { ...SESSION, clientId }, (client) => {
    client.handleMessage = ({ qos }, done) => done(qos > 0 ? new Error("not ours") : undefined);
    client.once("connect", ({ sessionPresent }) => isPresent = sessionPresent);
  });
  client.on("error", () => {});
  if (isPresent) return client;
  await client.endAsync();
}
