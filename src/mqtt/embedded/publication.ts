/**
 * A message, and its properties on the wire. They are passed on as bytes, since mqtt-packet would
 * reorder user properties, which 3.3.2-18 forbids.
 */
import { Buffer } from "node:buffer";
import { type Monotonic, msBetween } from "../../lib/clock.ts";
import { twoBytes, writeLength } from "../packet.ts";
import { Cursor } from "./cursor.ts";
import { brokenRule, checkPacketId, REASON, textOf, topicOf } from "./rules.ts";

export interface Publication {
  topic: string;
  payload: Buffer;
  qos: number;
  retain: boolean;
  /** Those that subscribers get unchanged, as text of a byte a character. */
  properties?: string;
  expiresAt?: Monotonic;
  /** The client id of whoever sent it, or left it as a will. */
  sender?: string;
}

export interface Properties {
  passedOn?: string;
  expiryMs?: number;
  willDelayMs?: number;
}

/** How one client is to get a message. */
export interface Terms extends Pick<Publication, "qos" | "retain"> {
  subscriptionId: number | undefined;
}

export type Sending = Terms & { dup: boolean; packetId: number };

const NO_PROPERTIES: Properties = {};

const ID = {
  payloadFormat: 0x01,
  expiry: 0x02,
  contentType: 0x03,
  responseTopic: 0x08,
  correlation: 0x09,
  subscription: 0x0b,
  willDelay: 0x18,
  topicAlias: 0x23,
  user: 0x26,
};

export interface Message
  extends Pick<Publication, "topic" | "payload" | "qos" | "retain">, Properties {}

export interface Publish extends Message {
  dup: boolean;
  /** Zero at QoS 0. */
  packetId: number;
}

export function isPublish(frame: Buffer): boolean {
  return frame[0] >> 4 === 3;
}

export function readPublish(frame: Buffer, version: number): Publish {
  const qos = frame[0] >> 1 & 3;
  if (qos === 3) throw brokenRule("a message has QoS 3", REASON.malformed);
  const cursor = new Cursor(frame);
  const topicBytes = cursor.field();
  const packetId = qos > 0 ? checkPacketId(cursor.twoBytes()) : 0;
  const { passedOn, expiryMs } = version === 5 ? readProperties(cursor, false) : NO_PROPERTIES;
  return {
    topic: topicOf(topicBytes),
    payload: frame.subarray(cursor.at),
    qos,
    retain: (frame[0] & 1) !== 0,
    dup: (frame[0] & 8) !== 0,
    packetId,
    passedOn,
    expiryMs,
  };
}

export function readProperties(cursor: Cursor, ofWill: boolean): Properties {
  const length = cursor.propertiesLength();
  if (length === 0) return NO_PROPERTIES;
  const end = cursor.at + length;
  const found: Properties = {};
  const passedOn: Buffer[] = [];
  const seen = new Set<number>();
  while (cursor.at < end) {
    const start = cursor.at;
    const [id] = cursor.take(1);
    if (seen.has(id) && id !== ID.user) throw brokenRule("a property is repeated");
    seen.add(id);
    // As on Mosquitto, an expiry of 0 is none.
    if (id === ID.expiry) found.expiryMs = 1000 * cursor.take(4).readUInt32BE() || undefined;
    else if (id === ID.willDelay && ofWill) {
      found.willDelayMs = 1000 * cursor.take(4).readUInt32BE();
    } else {
      checkPassedOn(id, cursor);
      passedOn.push(cursor.frame.subarray(start, cursor.at));
    }
  }
  if (cursor.at > end) throw brokenRule("a property is cut short", REASON.malformed);
  return { ...found, passedOn: Buffer.concat(passedOn).toString("latin1") };
}

/** Moves the cursor past the property's value. */
function checkPassedOn(id: number, cursor: Cursor): void {
  switch (id) {
    case ID.payloadFormat:
      if (cursor.take(1)[0] > 1) throw brokenRule("a payload's format is neither 0 nor 1");
      return;
    case ID.correlation:
      cursor.field();
      return;
    case ID.contentType:
      textOf(cursor.field());
      return;
    case ID.responseTopic:
      topicOf(cursor.field());
      return;
    case ID.user:
      textOf(cursor.field());
      textOf(cursor.field());
      return;
    case ID.topicAlias:
      throw brokenRule("it used a topic alias, though we allow none", REASON.badTopicAlias);
    default:
      throw brokenRule(`a message cannot have the property ${id}`);
  }
}

export function hasExpired({ expiresAt }: Pick<Publication, "expiresAt">, now: Monotonic): boolean {
  return expiresAt !== undefined && now > expiresAt;
}

/** For MQTT 5, with their length before them. */
export function propertyBytes(
  { properties = "", expiresAt }: Publication,
  { subscriptionId }: Terms,
  now: Monotonic,
): Buffer {
  const ours = subscriptionId ? [ID.subscription, ...writeLength(subscriptionId)] : [];
  if (expiresAt !== undefined) {
    const seconds = Buffer.alloc(4);
    seconds.writeUInt32BE(Math.max(Math.ceil(Math.floor(msBetween(now, expiresAt)) / 1000), 0));
    ours.push(ID.expiry, ...seconds);
  }
  const length = writeLength(ours.length + properties.length);
  return Buffer.concat([Buffer.from([...length, ...ours]), Buffer.from(properties, "latin1")]);
}

/** All of a PUBLISH that comes before its payload, which is then shared and not copied. */
export function publishHeader(
  { topic, payload }: Publication,
  { qos, retain, dup, packetId }: Sending,
  properties: Uint8Array = new Uint8Array(),
): Buffer {
  const name = Buffer.from(topic);
  const id = qos > 0 ? twoBytes(packetId) : [];
  const firstByte = 0x30 | Number(dup) << 3 | qos << 1 | Number(retain);
  const length = writeLength(2 + name.length + id.length + properties.length + payload.length);
  const start = Buffer.of(firstByte, ...length, ...twoBytes(name.length));
  return Buffer.concat([start, name, Buffer.from(id), properties]);
}

/** A payload is a view that would keep a whole socket buffer alive, unless it is most of that. */
export function detached<T extends { payload: Buffer }>(message: T): T {
  const { payload } = message;
  if (payload.byteLength > payload.buffer.byteLength * 0.9) return message;
  const own = Buffer.allocUnsafeSlow(payload.length);
  own.set(payload);
  return { ...message, payload: own };
}
