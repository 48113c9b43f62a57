/**
 * aedes speaks the protocol with each client: it parses, logs in, keeps alive and acknowledges. Its
 * own delivery drops messages that a later one overtakes
 * (https://github.com/moscajs/aedes/issues/994), ignores the granted QoS, and has no limits. So it
 * is given an emitter and a store that keep nothing, and `Sessions` decides who gets what.
 */
import type { Buffer } from "node:buffer";
import { Readable } from "node:stream";
import { Aedes, type AedesOptions, type Client, type PublishPacket } from "aedes";
import type { Publication, Session, Wire } from "./session.ts";
import type { Sessions } from "./sessions.ts";

/** A publisher waits for a subscriber that is behind, so one that takes nothing is dropped. */
const FROZEN_MS = 1500;

export interface Hooks extends Pick<AedesOptions, "authenticate"> {
  /** A client with the id of `old` has logged in. */
  takenOver(old: Client, by: Client): void;
  /**
   * Is given each message and will, in order of arrival. `pass` hands it to its subscribers, and
   * `done` lets the client be answered.
   */
  received(
    client: Client | null,
    packet: PublishPacket,
    pass: () => Promise<unknown> | undefined,
    done: (error?: Error) => void,
  ): void;
}

/** What aedes has, and its types do not declare. */
interface Undeclared {
  clients: Record<string, Client | undefined>;
  waitForDrain(done: () => void): void;
}

class ClientWire implements Wire {
  #catchingUp: Promise<void> | undefined;

  constructor(readonly client: Client, readonly isBridge: boolean) {}

  get isOpen(): boolean {
    return !this.client.closed && !this.client.conn.destroyed;
  }

  write(...parts: Buffer[]): Promise<void> | undefined {
    const { conn } = this.client;
    // All that is sent in this turn leaves in one write.
    conn.cork();
    queueMicrotask(() => conn.uncork());
    for (const part of parts) conn.write(part);
    if (!conn.writableNeedDrain) return undefined;
    this.#catchingUp ??= new Promise<void>((resolve) => {
      (this.client as unknown as Undeclared).waitForDrain(() => {
        this.#catchingUp = undefined;
        resolve();
      });
    });
    return this.#catchingUp;
  }
}

export function createAedes(sessions: Sessions, hooks: Hooks): Aedes {
  const sessionOf = new WeakMap<Client, Session>();
  const bridges = new WeakSet<Client>();
  const unsubscribe = (client: Client, filters: string[]): void => {
    const session = sessionOf.get(client);
    if (!session) return;
    for (const filter of filters) sessions.unsubscribe(session, filter);
  };

  const aedes: Aedes = new Aedes({
    // MQTT 3.1 allows only 23 characters, but firmware that is written for Mosquitto uses more.
    maxClientsIdLength: 65_535,
    drainTimeout: FROZEN_MS,
    mq: NO_EMITTER,
    persistence: sessionStore(sessions, sessionOf, unsubscribe),
    preConnect(client, packet, done): void {
      if ("bridgeMode" in packet) bridges.add(client);
      done(null, true);
    },
    authenticate(client, username, password, done): void {
      hooks.authenticate?.(client, username, password, (error, admitted) => {
        const old = (aedes as unknown as Undeclared).clients[client.id];
        if (admitted && old) hooks.takenOver(old, client);
        done(error, admitted);
      });
    },
    authorizeSubscribe(client, subscription, done): void {
      const session = sessionOf.get(client);
      if (session) sessions.subscribe(session, subscription.topic, subscription.qos);
      done(null, subscription);
    },
    authorizePublish(client, packet, done): void {
      const session = client ? sessionOf.get(client) : undefined;
      const pass = (): Promise<unknown> | undefined =>
        takeOnce(session, packet) ? sessions.publish(packet as Publication, session) : undefined;
      hooks.received(client, packet, pass, done);
    },
  });

  aedes.on("connackSent", ({ returnCode }, client) => {
    const wire = new ClientWire(client, bridges.has(client));
    if (returnCode !== 0 || !wire.isOpen) return;
    const session = sessions.connect(client.id, !client.clean, wire);
    sessionOf.set(client, session);
    client.conn.once("close", () => sessions.disconnect(session, wire));
  });
  aedes.on("subscribe", async (granted, client) => {
    const session = sessionOf.get(client);
    if (session) {
      for (const { topic, qos } of granted) await sessions.sendRetained(session, topic, qos);
    }
  });
  // For a persistent session this event comes late, and the store is told at once.
  aedes.on("unsubscribe", (filters, client) => client.clean && unsubscribe(client, filters));
  return aedes;
}

/** False for a QoS 2 message that its sender repeats before it has released it. */
function takeOnce(session: Session | undefined, { qos, messageId }: PublishPacket): boolean {
  if (!session || qos !== 2 || messageId === undefined) return true;
  session.unreleased ??= new Set();
  const isNew = !session.unreleased.has(messageId);
  session.unreleased.add(messageId);
  return isNew;
}

type Done = (() => void) | undefined;

const NO_EMITTER = {
  on: (_topic: string, _listener: unknown, done: Done) => done?.(),
  removeListener: (_topic: string, _listener: unknown, done: Done) => done?.(),
  emit: (_packet: unknown, done: Done) => done?.(),
  close: (done: Done) => done?.(),
};

/** aedes-persistence's interface. It passes on what a session must know, and keeps nothing. */
function sessionStore(
  sessions: Sessions,
  sessionOf: WeakMap<Client, Session>,
  unsubscribe: (client: Client, filters: string[]) => void,
): object {
  type Packet = { cmd: string; messageId: number };
  const nothing = (): Promise<void> => Promise.resolve();
  const empty = (): Readable => Readable.from([]);
  const told =
    (act: (session: Session, packetId: number) => void) =>
    (client: Client, { messageId }: Packet): Promise<void> => {
      const session = sessionOf.get(client);
      if (session) act(session, messageId);
      return nothing();
    };
  return {
    // aedes insists on an async function here.
    setup: async (): Promise<void> => await nothing(),
    // aedes reports a session as present if it has any subscription.
    subscriptionsByClient: ({ id }: Client) =>
      Promise.resolve(sessions.hasPersistent(id) ? [{ topic: "$present", qos: 0 }] : []),
    removeSubscriptions: (client: Client, filters: string[]) =>
      Promise.resolve(unsubscribe(client, filters)),
    outgoingUpdate: told((session, packetId) => session.markReceived(packetId)),
    outgoingClearMessageId: told((session, packetId) => sessions.acknowledge(session, packetId)),
    // To aedes every QoS 2 message is new, and every release is of a known one.
    incomingGetPacket(client: Client, packet: Packet): Promise<Packet> {
      if (packet.cmd !== "pubrel") return Promise.reject();
      sessionOf.get(client)?.unreleased?.delete(packet.messageId);
      return Promise.resolve(packet);
    },
    subscriptionsByTopic: () => Promise.resolve([]),
    addSubscriptions: nothing,
    cleanSubscriptions: nothing,
    incomingStorePacket: nothing,
    incomingDelPacket: nothing,
    outgoingEnqueueCombi: nothing,
    storeRetained: nothing,
    // Stored wills are for a cluster. After a step of the clock, aedes would publish them all.
    putWill: nothing,
    delWill: nothing,
    streamWill: empty,
    outgoingStream: empty,
    createRetainedStreamCombi: empty,
  };
}
