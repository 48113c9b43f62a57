/** Works out why connections end. */
import { type MqttClient, ReasonCodes } from "mqtt";
import { msSince, systemClock } from "../../lib/clock.ts";
import { NeedsOperator } from "../link.ts";

/** Longer than the longest back-off, or two workers evicting each other would look stable. */
export const STABLE_MS = 10_000;
const SHORT_LIVES_TO_SUSPECT_EVICTION = 3;
const HANGS_UP_ON_SUBSCRIBE = "the broker hung up instead of answering our subscription, and its " +
  "own log should say why. In a cluster, the node that holds our session may be down";
const SESSION_TAKEN_OVER = 0x8e;

export class Endings {
  #shortLives = 0;

  /** A broker that cannot be reached is restarting, not evicting us. */
  reset(): void {
    this.#shortLives = 0;
  }

  /** Follows a connection. Once it has closed, the function returned gives the cause. */
  watch(client: MqttClient): (how: { ourOwnDoing: boolean; wasSubscribed: boolean }) => Error {
    const started = systemClock.monotonic();
    let cause: Error | undefined;
    const evicted = (how: string): Error =>
      new NeedsOperator(
        `another client ${how} the client id ${client.options.clientId} and evicts us. ` +
          "The two take each other's messages, so both lose some; give each its own MQTT_CLIENT_ID",
      );
    client.on("error", (error) => {
      if (!/^(ECONNRESET|EPIPE)$/.test(`${(error as { code?: unknown }).code}`)) cause ??= error;
    });
    client.on("disconnect", ({ reasonCode: code = 0 }) => {
      const words = ReasonCodes[code as keyof typeof ReasonCodes] || "no reason";
      cause = code === SESSION_TAKEN_OVER
        ? evicted("uses")
        : new Error(`the broker disconnected us: ${words} (0x${code.toString(16)})`);
    });
    return ({ ourOwnDoing, wasSubscribed }) => {
      // Not every broker says why. Being let in and soon thrown out, again and again, is the sign.
      const unexplained = !cause && !ourOwnDoing && msSince(started, systemClock) < STABLE_MS;
      this.#shortLives = unexplained ? this.#shortLives + 1 : 0;
      if (this.#shortLives >= SHORT_LIVES_TO_SUSPECT_EVICTION) {
        return wasSubscribed ? evicted("seems to use") : new NeedsOperator(HANGS_UP_ON_SUBSCRIBE);
      }
      return cause ?? new Error("the connection was closed");
    };
  }
}
