/** The worker's tie to a broker, be it an outside one or the embedded one. */
import type { Condition } from "../lib/condition.ts";
import type { Intake } from "../intake/intake.ts";
import type { ProbedLink } from "../liveness/delivery_check.ts";

/** Gives the payload of the `fleet` topic, with as many devices as fit. */
export type FleetPayload = (mostBytes: number) => string;

export interface Link extends ProbedLink {
  /** Whether the broker keeps what we have not acknowledged, for the next start. */
  readonly keepsMessages: boolean;
  /** QoS 0 and best effort. `kind` is the topic level after `discovery/`. */
  publish(kind: "events" | "rejected", key: string, payload: string): void;
  /** Retains it on the `fleet` topic, unless that has it already, and again on each connection. */
  publishFleet(within: FleetPayload): void;
  /** For one that listens itself, after the worker has run out of file descriptors. */
  listenAgain?(): void;
  /** Takes no more messages. Those already taken are still acknowledged. */
  pause(): void;
  /** Announces `offline` and disconnects. */
  close(): Promise<void>;
}

export interface LinkOptions {
  /** `{MQTT_TOPIC}/discovery`. */
  topic: string;
  clientId: string;
  username?: string;
  password?: string;
  intake: Intake;
  /** Up while the link receives announcements. */
  broker: Condition;
}

/** A client of the embedded broker. */
export interface Sender {
  /** Its address. */
  from: string;
  /** Unset if it has not got so far as to give one. */
  clientId?: string;
}

/** A failure that retrying will not cure by itself. */
export class NeedsOperator extends Error {}

export function statusTopic({ topic, clientId }: LinkOptions): string {
  return `${topic}/status/${clientId}`;
}
