/** Publishes on one connection, within all the limits that the broker has named for it. */
import { Buffer } from "node:buffer";
import type { MqttClient } from "mqtt";
import constants from "mqtt-packet/constants.js";
import { HIGHEST_ID } from "../packet.ts";

/** The reason code of a message that is refused for its size. */
export const TOO_LARGE = 0x95;
// Mosquitto gives it in a PUBACK, where the standard does not have it, and the parser would fail.
constants.MQTT5_PUBACK_PUBREC_CODES[TOO_LARGE] = "Packet too large";

/** At most this much of a PUBLISH is neither topic nor payload. */
const HEADER_BYTES = 16;

export interface OutboxMessage {
  topic: string;
  payload: string | Buffer;
  /** These two are wishes, which the broker may not grant. */
  qos: 0 | 1;
  retain?: boolean;
  /** Called once it is acknowledged or refused. At QoS 0, once it is written. */
  done?(error?: Error & { code?: unknown }): void;
}

export class Outbox {
  /** What waits for the broker's Receive Maximum. Later messages wait behind it, at any QoS. */
  readonly #waiting: OutboxMessage[] = [];
  #waitingBytes = 0;
  #unacknowledged = 0;

  constructor(readonly client: MqttClient) {}

  get hasQos1(): boolean {
    return this.client.serverProperties?.maximumQoS !== 0;
  }

  /** How many may await their acknowledgement. */
  get window(): number {
    return this.client.serverProperties?.receiveMaximum ?? HIGHEST_ID;
  }

  get unsentBytes(): number {
    const { writableLength = 0 } = this.client.stream as { writableLength?: number };
    return this.#waitingBytes + writableLength;
  }

  /** The largest payload that the broker has said it takes. */
  mostBytesOn(topic: string): number {
    const { maximumPacketSize = Infinity } = this.client.serverProperties ?? {};
    return maximumPacketSize - HEADER_BYTES - Buffer.byteLength(topic);
  }

  send(message: OutboxMessage): void {
    const mostBytes = this.mostBytesOn(message.topic);
    if (Buffer.byteLength(message.payload) > mostBytes) {
      return message.done?.(new Error(`too large for the broker, which takes ${mostBytes} bytes`));
    }
    this.#waiting.push(message);
    this.#waitingBytes += message.payload.length;
    this.#sendWhatFits();
  }

  /** As {@link send}. It may never settle if the connection ends. */
  sendAndWait(message: Omit<OutboxMessage, "done">): Promise<void> {
    return new Promise((resolve, reject) => {
      this.send({ ...message, done: (error) => error ? reject(error) : resolve() });
    });
  }

  #sendWhatFits(): void {
    const { retainAvailable = true } = this.client.serverProperties ?? {};
    while (this.#waiting.length > 0 && this.client.connected) {
      const { topic, payload, qos: wished, retain = false, done } = this.#waiting[0];
      const qos = this.hasQos1 ? wished : 0;
      if (this.#unacknowledged + qos > this.window) return;
      this.#waiting.shift();
      this.#waitingBytes -= payload.length;
      this.#unacknowledged += qos;
      this.client.publish(topic, payload, { qos, retain: retain && retainAvailable }, (error) => {
        this.#unacknowledged -= qos;
        done?.(error ?? undefined);
        if (qos > 0) this.#sendWhatFits();
      });
    }
  }
}
