/** Reads a CONNECT into what is agreed for the connection, whichever version it is in. */
import type { Buffer } from "node:buffer";
import type { IConnectPacket } from "mqtt-packet";
import { type Clock, plus } from "../../lib/clock.ts";
import { HIGHEST_ID } from "../packet.ts";
import { costOf } from "./budget.ts";
import { Cursor } from "./cursor.ts";
import { detached, type Message, type Publication, readProperties } from "./publication.ts";
import { brokenRule, checkProperties, decoded, REASON, topicOf, Unwelcome } from "./rules.ts";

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

/** Its `cost` is what the broker's budget is charged for it. */
export type Will = Message & { cost: number };

export interface Login {
  /** 3 is MQTT 3.1, and 4 is 3.1.1. */
  version: number;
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
export function readLogin(packet: IConnectPacket, frame: Buffer): { login: Login; will?: Will } {
  const cursor = new Cursor(frame);
  cursor.field(); // The protocol's name.
  cursor.take(4); // Its level, the flags and the keep-alive.
  if (packet.protocolVersion === 5) cursor.take(cursor.propertiesLength());
  decoded(cursor.field()); // The client id.
  const will = readWill(packet, cursor);
  if (packet.username !== undefined) decoded(cursor.field());
  return { login: loginOf(packet), will };
}

function loginOf(packet: IConnectPacket): Login {
  const { protocolVersion: version = 4, clientId, clean = false } = packet;
  const { keepalive, properties = {} } = packet;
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
    version,
    clientId: clientId || `auto-${crypto.randomUUID()}`,
    isAssigned: clientId === "",
    cleanStart: clean,
    expiryMs: isKeptForEver ? Infinity : sessionExpiryMs(properties.sessionExpiryInterval ?? 0),
    patienceMs: keepalive ? KEEP_ALIVE_GRACE * 1000 * keepalive : Infinity,
    receiveMaximum: properties.receiveMaximum ?? HIGHEST_ID,
    maximumPacketSize: properties.maximumPacketSize ?? Infinity,
  };
}

function readWill({ will, protocolVersion }: IConnectPacket, cursor: Cursor): Will | undefined {
  if (!will) return undefined;
  const { qos = 0, retain = false } = will;
  if (qos > 2) throw brokenRule("its will has QoS 3", REASON.malformed);
  const properties = protocolVersion === 5 ? readProperties(cursor, true) : {};
  const topic = topicOf(cursor.field());
  return willOf(detached({ topic, payload: cursor.field(), qos, retain, ...properties }));
}

export function willOf(message: Message): Will {
  return { ...message, cost: costOf({ ...message, properties: message.passedOn }) };
}

/** A message expires counting from when it is published, and so does a will. */
export function publicationOf(message: Message, sender: string, clock: Clock): Publication {
  const { topic, payload, qos, retain, passedOn: properties, expiryMs } = message;
  const expiresAt = expiryMs === undefined ? undefined : plus(clock.monotonic(), expiryMs);
  return { topic, payload, qos, retain, properties, expiresAt, sender };
}
