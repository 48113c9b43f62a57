/** A broker with a share group, at QoS 0. For a lone worker it can also keep a queue, as at QoS 1. */

const LONGEST_QUEUE = 1000;

export class Broker {
  isUp = true;
  /** Without its quorum, a cluster answers pings and does no more. */
  carries = true;
  /** Mosquitto deals to a member that is away, and VerneMQ does not. */
  keepsShares = false;
  /** Whether it keeps what its one worker has not acknowledged. */
  keepsQueue = false;
  /** As NATS, which has a queue for each subscription. */
  probesOvertake = false;
  /** The machines that have a session. Each has its `queue`, and what is `unacknowledged`. */
  sessions = new Set();
  #dealt = { announcements: 0, calls: 0 };

  get works() {
    return this.isUp && this.carries;
  }

  /** The machines that messages are dealt to. */
  get members() {
    return [...this.sessions].filter(({ life }) => this.keepsShares || (life && !life.isFrozen));
  }

  /** Whether messages wait behind others for a worker that runs. */
  get isCongested() {
    return [...this.sessions].some(({ life, queue }) => life && queue.length > 0);
  }

  /** Each message is `{ announcement, onQueued, onStored }`. */
  publish(messages) {
    if (!this.works) return;
    const machine = this.keepsQueue ? [...this.sessions][0] : this.#deal("announcements", 3);
    for (const message of machine ? messages : []) {
      if (machine.queue.length >= LONGEST_QUEUE) break;
      machine.queue.push(message);
      message.onQueued();
    }
    this.deliver();
  }

  /** Puts so many messages of no interest in the lone worker's queue. Each takes a second. */
  congest(seconds) {
    const [machine] = this.sessions;
    if (this.keepsQueue) machine.queue.push(...Array(seconds).fill({ isSlow: true }));
  }

  /** Sends what waits, as far as the first slow message, which goes only if `aSecondIsOver`. */
  deliver(aSecondIsOver = false) {
    for (const machine of this.works ? this.sessions : []) {
      const { life, queue } = machine;
      if (!life || life.isFrozen) continue;
      if (aSecondIsOver && queue[0]?.isSlow) this.#send(machine, queue.shift());
      while (queue.length > 0 && !queue[0].isSlow) this.#send(machine, queue.shift());
    }
  }

  /** The worker has gone. Its last acknowledgements went with it, unless it left `cleanly`. */
  disconnected(machine, cleanly) {
    const again = [...cleanly ? [] : machine.lastAcknowledged, ...machine.unacknowledged];
    const waiting = [...again.map((one) => ({ ...one, redelivered: true })), ...machine.queue];
    machine.queue = this.keepsQueue ? waiting : [];
    machine.unacknowledged = new Set();
    machine.lastAcknowledged = [];
  }

  /** The part of a link that carries a worker's tests. */
  probes({ clientId }) {
    const tell = (machine, probe) => {
      if (!machine?.life || !this.works) return;
      if (machine.queue.length > 0 && !this.probesOvertake) machine.queue.push({ probe });
      else machine.life.parts.deliveryCheck.receive(probe);
    };
    const sessions = () => [...this.sessions];
    const { probesOvertake: mayOvertake } = this;
    return {
      clientId,
      mayOvertake,
      isConnected: () => this.isUp,
      call: (call) => tell(this.#deal("calls"), call),
      answer: (answer) => tell(sessions().find((one) => one.clientId === answer.caller), answer),
      offline: () => sessions().filter(({ life }) => !life).map(({ clientId }) => clientId),
      reconnect() {},
    };
  }

  /** The machine whose worker gets the next message, if any does. */
  #deal(kind, inRunsOf = 1) {
    const { members } = this;
    if (!this.works || members.length === 0) return undefined;
    const machine = members[Math.floor(this.#dealt[kind]++ / inRunsOf) % members.length];
    return machine.life && !machine.life.isFrozen ? machine : undefined;
  }

  #send(machine, message) {
    const { life, unacknowledged } = machine;
    const { probe, announcement, redelivered, onStored } = message;
    if (probe) return life.parts.deliveryCheck.receive(probe);
    if (!announcement) return life.receive("", { settle() {} });
    const arrivedAt = life.world.now;
    unacknowledged.add(message);
    const settle = () => {
      unacknowledged.delete(message);
      machine.lastAcknowledged = [...machine.lastAcknowledged.slice(-2), message];
      onStored(arrivedAt);
    };
    life.receive(announcement, { redelivered, settle });
  }
}
