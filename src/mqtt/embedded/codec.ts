/** Packets to and from bytes, in one client's version of MQTT. */
import { Buffer } from "node:buffer";
import mqttPacket, { type Packet } from "mqtt-packet";
import { twoBytes } from "../packet.ts";
import { brokenRule, REASON, Unwelcome } from "./rules.ts";

// The library would keep a buffer for each of the 65,536 packet ids.
Object.assign(mqttPacket.writeToStream, { cacheNumbers: false });

const FIRST_BYTE = { puback: 0x40, pubrec: 0x50, pubrel: 0x62, pubcomp: 0x70 };
/** A CONNACK's code before MQTT 5. For any other reason, those versions only hang up. */
const OLD_REFUSALS = { [REASON.wrongVersion]: 1, [REASON.badClientId]: 2, [REASON.badLogin]: 4 };
const CONNECT_REASONS = [REASON.badAuthenticationMethod, REASON.badTopic, REASON.protocolError];

export class Codec {
  /** 3 is MQTT 3.1, and 4 is 3.1.1. It is learnt from the CONNECT. */
  version: number | undefined;
  readonly #parser = mqttPacket.parser();
  #parsed: Packet | Error | undefined;

  constructor() {
    const keep = (result: Packet | Error): void => void (this.#parsed = result);
    this.#parser.on("packet", keep).on("error", keep);
  }

  /** Throws {@link Unwelcome}. */
  parse(frame: Buffer): Packet {
    try {
      this.#parser.parse(frame);
    } catch (error) {
      this.#parsed = error as Error;
    }
    const parsed = this.#parsed ?? new Error("a packet is malformed");
    this.#parsed = undefined;
    if (!(parsed instanceof Error)) {
      if (parsed.cmd === "connect") this.version ??= parsed.protocolVersion;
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
}
