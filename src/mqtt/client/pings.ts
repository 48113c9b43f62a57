/**
 * Learns from pings up to when the broker has had nothing waiting for us.
 *
 * A ping's reply comes behind all that the broker has sent, but overtakes its queue. A broker queues
 * only while its window is full. So the reply counts if fewer messages were unacknowledged at that
 * moment than the broker has been seen to allow, and no broker allows fewer than one.
 */
import type { MqttClient } from "mqtt";
import { type Monotonic, systemClock } from "../../lib/clock.ts";

export class Pings {
  /** All that was published before this has reached us. */
  caughtUpAt = systemClock.monotonic();

  /** Set from a connection after an absence, until the broker has sent all that it has kept. */
  isBehind = false;
  awaitsReply = false;
  #client: MqttClient | undefined;

  /** `owed` gives how many messages we have yet to acknowledge. */
  constructor(readonly owed: () => number) {}

  /** Asks whether the broker's queue has run out, so that no later message is taken for old. */
  askIfBehind(): void {
    if (this.isBehind && !this.awaitsReply && this.#client?.connected) this.#client.sendPing();
  }

  attach(client: MqttClient, wasAway: boolean): void {
    this.#client = client;
    this.awaitsReply = false;
    this.isBehind ||= wasAway;
    client.once("connect", ({ sessionPresent }) => {
      this.isBehind &&= sessionPresent;
      this.askIfBehind();
    });
    const unanswered: { sentAt: Monotonic; acknowledged: number }[] = [];
    // NATS, which has no MQTT 5, may answer a ping before it has filled its window again.
    const fullFrom = client.options.protocolVersion === 5 ? 1 : 0.5;
    let received = 0;
    let leastWindow = 1;
    /** The latest reply, which may count only once the window has turned out to be larger. */
    let reply: { sentAt: Monotonic; unacknowledged: number } | undefined;

    client.on("packetsend", ({ cmd }) => {
      if (cmd !== "pingreq") return;
      this.awaitsReply = true;
      unanswered.push({ sentAt: systemClock.monotonic(), acknowledged: received - this.owed() });
    });
    client.on("packetreceive", (packet) => {
      if (packet.cmd === "publish" && packet.qos > 0) {
        received++;
        // The broker sends some again, so this one may be among those that are owed.
        if (!packet.dup) leastWindow = Math.max(leastWindow, this.owed() + 1);
      }
      const ping = packet.cmd === "pingresp" && unanswered.shift();
      if (ping) {
        reply = { sentAt: ping.sentAt, unacknowledged: received - ping.acknowledged };
        leastWindow = Math.max(leastWindow, reply.unacknowledged);
      }
      if (reply && reply.unacknowledged < leastWindow * fullFrom) {
        this.caughtUpAt = reply.sentAt;
        this.isBehind = false;
      }
      this.awaitsReply = unanswered.length > 0;
      if (ping && this.owed() === 0) this.askIfBehind();
    });
  }
}
