/**
 * A message, and its properties on the wire. They are passed on as bytes, since mqtt-packet would
 * reorder user properties, which 3.3.2-18 forbids.
 */
import { Buffer } from "node:buffer";
import { type Monotonic, msBetween } from "../../lib/clock.ts";
import { readLength, twoBytes, writeLength } from "../packet.ts";
import { brokenRule, checkText, checkTopic, REASON } from "./rules.ts";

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
  subscriptionIds: number[];
}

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

/** Reads a packet's fields in turn, from the end of its fixed header. */
class Cursor {
  at = 1;

  constructor(readonly frame: Buffer) {
    this.length();
  }

  take(count: number): Buffer {
    this.at += count;
    if (this.at > this.frame.length) throw brokenRule("a packet is cut short", REASON.malformed);
    return this.frame.subarray(this.at - count, this.at);
  }

  length(): number {
    const { value = 0, end = Infinity } = readLength(this.frame, this.at) ?? {};
    this.take(end - this.at);
    return value;
  }

  /** A text or binary data, after its length. */
  field(): Buffer {
    return this.take(this.take(2).readUInt16BE());
  }
}

export function publishProperties(frame: Buffer, qos: number): Properties {
  const cursor = new Cursor(frame);
  cursor.field(); // The topic.
  if (qos > 0) cursor.take(2); // The packet id.
  return readProperties(cursor, false);
}

export function willProperties(frame: Buffer): Properties {
  const cursor = new Cursor(frame);
  cursor.field(); // The protocol's name.
  cursor.take(4); // Its level, the flags and the keep-alive.
  cursor.take(cursor.length()); // The connection's own properties.
  cursor.field(); // The client id.
  return readProperties(cursor, true);
}

function readProperties(cursor: Cursor, ofWill: boolean): Properties {
  const { frame } = cursor;
  const length = cursor.length();
  const end = cursor.at + length;
  const found: Properties = {};
  const seen = new Set<number>();
  while (cursor.at < end) {
    const start = cursor.at;
    const [id] = cursor.take(1);
    if (seen.has(id) && id !== ID.user) throw brokenRule("a property is repeated");
    seen.add(id);
    if (id === ID.expiry) found.expiryMs = 1000 * cursor.take(4).readUInt32BE();
    else if (id === ID.willDelay && ofWill) {
      found.willDelayMs = 1000 * cursor.take(4).readUInt32BE();
    } else {
      checkPassedOn(id, cursor);
      found.passedOn = (found.passedOn ?? "") + frame.toString("latin1", start, cursor.at);
    }
  }
  if (cursor.at > end) throw brokenRule("a property is cut short", REASON.malformed);
  return found;
}

/** Moves the cursor past the property's value. */
function checkPassedOn(id: number, cursor: Cursor): void {
  const check = (rule: (text: string, bytes: Buffer) => void): void => {
    const bytes = cursor.field();
    rule(bytes.toString(), bytes);
  };
  switch (id) {
    case ID.payloadFormat:
      if (cursor.take(1)[0] > 1) throw brokenRule("a payload's format is neither 0 nor 1");
      return;
    case ID.correlation:
      cursor.field();
      return;
    case ID.contentType:
      return check(checkText);
    case ID.responseTopic:
      return check(checkTopic);
    case ID.user:
      check(checkText);
      return check(checkText);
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
  { subscriptionIds }: Terms,
  now: Monotonic,
): Buffer {
  const ours = subscriptionIds.flatMap((id) => [ID.subscription, ...writeLength(id)]);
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
  { qos, retain, dup, packetId }: Terms & { dup: boolean; packetId: number },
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
