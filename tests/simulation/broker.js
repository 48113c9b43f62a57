/** A broker at QoS 0, with a share group. */

export class Broker {
  isUp = true;
  /** Without its quorum, a cluster answers pings and does no more. */
  carries = true;
  /** Mosquitto deals to a member that is away, and VerneMQ does not. */
  keepsShares = false;
  /** The machines that have a session. */
  sessions = new Set();
  #dealt = { announcements: 0, calls: 0 };

  get works() {
    return this.isUp && this.carries;
  }

  /** The machines that messages are dealt to. */
  get members() {
    return [...this.sessions].filter(({ life }) => this.keepsShares || (life && !life.isFrozen));
  }

  /** The worker that gets the next message, if any does. */
  deal(kind, inRunsOf = 1) {
    const { members } = this;
    if (!this.works || members.length === 0) return undefined;
    const { life } = members[Math.floor(this.#dealt[kind]++ / inRunsOf) % members.length];
    return life?.isFrozen ? undefined : life;
  }

  /** The part of a link that carries a worker's tests. */
  probes(clientId) {
    const named = (name) => [...this.sessions].find((machine) => machine.name === name).life;
    return {
      clientId,
      isConnected: () => this.isUp,
      call: (call) => this.deal("calls")?.parts.proof.receive(call),
      answer: (answer) => this.works && named(answer.caller).parts.proof.receive(answer),
      offline: () => [...this.sessions].filter(({ life }) => !life).map(({ name }) => name),
      reconnect() {},
    };
  }
}
