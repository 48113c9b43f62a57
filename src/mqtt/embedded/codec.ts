/** Packets to and from bytes, in one client's version of MQTT. */
import { Buffer } from "node:buffer";
import mqttPacket, { type Packet } from "mqtt-packet";
import { twoBytes } from "../packet.ts";
import { Cursor } from "./cursor.ts";
import { brokenRule, checkFilter, REASON, Unwelcome } from "./rules.ts";

// The library would keep a buffer for each of the 65,536 packet ids.
Object.assign(mqttPacket.writeToStream, { cacheNumbers: false });

const FIRST_BYTE = { puback: 0x40, pubrec: 0x50, pubrel: 0x62, pubcomp: 0x70 };
const DUP = 0x08;
/** PUBREL, SUBSCRIBE and UNSUBSCRIBE. */
const REPEATED_TYPES = [6, 8, 10];
/** What follows each filter of a SUBSCRIBE, and of an UNSUBSCRIBE. */
const FILTER_OPTION_BYTES: Record<number, number> = { 8: 1, 10: 0 };
/** A CONNACK's code before MQTT 5. For any other reason, those versions only hang up. */
const OLD_REFUSALS = { [REASON.wrongVersion]: 1, [REASON.badClientId]: 2, [REASON.badLogin]: 4 };
const CONNECT_REASONS = [REASON.badAuthenticationMethod, REASON.badTopic, REASON.protocolError];

export class Codec {
  /** 3 is MQTT 3.1, and 4 is 3.1.1. It is learnt from the CONNECT. */
  version: number | undefined;
  /** For Mosquitto's bridge, the parser sets the two options that only MQTT 5 can ask for. */
  #bridgeMode = false;

  /** Any packet but a PUBLISH. Throws {@link Unwelcome}. */
  parse(frame: Buffer): Packet {
    // There is one for each message, and making a parser would be most of its cost.
    if (frame[0] === FIRST_BYTE.puback && frame[1] === 2) {
      return { cmd: "puback", messageId: frame.readUInt16BE(2) };
    }
    const type = frame[0] >> 4;
    // MQTT 3.1 sets DUP on any packet that it repeats, which the parser takes for wrong flags.
    if (this.version === 3 && REPEATED_TYPES.includes(type)) frame[0] &= ~DUP;
    if (this.version && type in FILTER_OPTION_BYTES) this.#checkFilters(frame, type);
    const parsed = parseOnce(frame, {
      protocolVersion: this.version,
      bridgeMode: this.#bridgeMode,
    });
    if (!(parsed instanceof Error)) {
      if (parsed.cmd === "connect" && this.version === undefined) {
        this.version = parsed.protocolVersion;
        this.#bridgeMode = "bridgeMode" in parsed;
      }
      return parsed;
    }
    if (parsed.message !== "Invalid protocol version") {
      throw brokenRule(parsed.message, REASON.malformed);
    }
    throw new Unwelcome(
      REASON.wrongVersion,
      "it asked for a version other than MQTT 3.1, 3.1.1 or 5",
    );
  }

  /** The library leaves out what the version does not have. */
  generate(packet: Packet): Buffer {
    return mqttPacket.generate(packet, { protocolVersion: this.version });
  }

  /** Written here, since there is one for each message. */
  answer(kind: keyof typeof FIRST_BYTE, packetId: number, reason = REASON.success): Buffer {
    const code = this.version === 5 && reason !== REASON.success ? [reason] : [];
    return Buffer.of(FIRST_BYTE[kind], 2 + code.length, ...twoBytes(packetId), ...code);
  }

  /** What to say before hanging up on a client that is not logged in, if anything. */
  refusal(reason: number): Buffer | undefined {
    const returnCode = OLD_REFUSALS[reason];
    if (this.version !== 5 && !returnCode) return undefined;
    const reasonCode = returnCode || CONNECT_REASONS.includes(reason) ? reason : REASON.malformed;
    return this.generate({ cmd: "connack", sessionPresent: false, returnCode, reasonCode });
  }

  /** The same for one that is. */
  farewell(reasonCode: number): Buffer | undefined {
    return this.version === 5 ? this.generate({ cmd: "disconnect", reasonCode }) : undefined;
  }

  #checkFilters(frame: Buffer, type: number): void {
    const cursor = new Cursor(frame);
    cursor.take(2); // The packet id.
    if (this.version === 5) cursor.take(cursor.propertiesLength());
    while (!cursor.isAtEnd) {
      checkFilter(cursor.field());
      cursor.take(FILTER_OPTION_BYTES[type]);
    }
  }
}

/** A parser that is kept would hold on to the whole CONNECT. */
function parseOnce(frame: Buffer, settings: object): Packet | Error {
  let parsed: Packet | Error | undefined;
  const keep = (result: Packet | Error): void => void (parsed = result);
  try {
    mqttPacket.parser(settings).on("packet", keep).on("error", keep).parse(frame);
  } catch (error) {
    parsed = error as Error;
  }
  return parsed ?? new Error("a packet is malformed");
}
