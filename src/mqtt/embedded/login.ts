/** Reads a CONNECT into what is agreed for the connection, whichever version it is in. */
import type { Buffer } from "node:buffer";
import type { IConnectPacket } from "mqtt-packet";
import { type Clock, plus } from "../../lib/clock.ts";
import { HIGHEST_ID } from "../packet.ts";
import { detached, type Properties, type Publication, willProperties } from "./publication.ts";
import {
  brokenRule,
  checkEncoding,
  checkProperties,
  checkTopic,
  REASON,
  Unwelcome,
} from "./rules.ts";

const NEVER_EXPIRES = 0xffff_ffff;
/** A client may be half as late again as it has said (3.1.2-24). */
const KEEP_ALIVE_GRACE = 1.5;

const PROPERTIES = [
  "sessionExpiryInterval",
  "receiveMaximum",
  "maximumPacketSize",
  "topicAliasMaximum",
  "requestResponseInformation",
  "requestProblemInformation",
];

export interface Will
  extends Pick<Publication, "topic" | "payload" | "qos" | "retain">, Properties {}

export interface Login {
  clientId: string;
  /** The client gave no id, so it has one of ours. */
  isAssigned: boolean;
  cleanStart: boolean;
  /** For how long its session outlasts the connection. */
  expiryMs: number;
  /** After so much silence it counts as gone. */
  patienceMs: number;
  receiveMaximum: number;
  maximumPacketSize: number;
}

export function sessionExpiryMs(seconds: number): number {
  return seconds === NEVER_EXPIRES ? Infinity : 1000 * seconds;
}

/** Throws {@link Unwelcome}. */
export function loginOf(packet: IConnectPacket, frame: Buffer): Login {
  const { protocolVersion: version, clientId, clean = false, keepalive, properties = {} } = packet;
  for (const text of [clientId, packet.username ?? ""]) checkEncoding(text, frame);
  if (properties.authenticationMethod !== undefined) {
    const cause = "it asked for extended authentication; give it a user name and a password";
    throw new Unwelcome(REASON.badAuthenticationMethod, cause);
  }
  checkProperties(properties, PROPERTIES);
  if (version !== 5 && packet.password && packet.username === undefined) {
    throw brokenRule("it gave a password and no user name");
  }
  if (version !== 5 && clientId === "" && !clean) {
    const cause = "it asked for a persistent session without a client id; give it one";
    throw new Unwelcome(REASON.badClientId, cause);
  }
  const isKeptForEver = version !== 5 && !clean;
  return {
    clientId: clientId || `auto-${crypto.randomUUID()}`,
    isAssigned: clientId === "",
    cleanStart: clean,
    expiryMs: isKeptForEver ? Infinity : sessionExpiryMs(properties.sessionExpiryInterval ?? 0),
    patienceMs: keepalive ? KEEP_ALIVE_GRACE * 1000 * keepalive : Infinity,
    receiveMaximum: properties.receiveMaximum ?? HIGHEST_ID,
    maximumPacketSize: properties.maximumPacketSize ?? Infinity,
  };
}

export function willOf({ will, protocolVersion }: IConnectPacket, frame: Buffer): Will | undefined {
  if (!will) return undefined;
  const { topic, qos = 0, retain = false } = will;
  checkTopic(topic, frame);
  if (qos > 2) throw brokenRule("its will has QoS 3", REASON.malformed);
  const properties = protocolVersion === 5 ? willProperties(frame) : {};
  return detached({ topic, payload: will.payload as Buffer, qos, retain, ...properties });
}

/** A message expires counting from when it is published, and so does a will. */
export function publicationOf(message: Will, sender: string, clock: Clock): Publication {
  const { topic, payload, qos, retain, passedOn: properties, expiryMs } = message;
  const expiresAt = expiryMs === undefined ? undefined : plus(clock.monotonic(), expiryMs);
  return { topic, payload, qos, retain, properties, expiresAt, sender };
}
