/** The conversation with one client, from its CONNECT to its end. */
import type { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import type { IConnectPacket, IDisconnectPacket, ISubscribePacket, Packet } from "mqtt-packet";
import { type Sender } from "../link.ts";
import { type Clock, type Monotonic, msBetween, plus } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import { giveWay } from "../../lib/time.ts";
import { HIGHEST_ID } from "../packet.ts";
import { COST } from "./budget.ts";
import { Codec } from "./codec.ts";
import type { Complaints } from "./complaints.ts";
import { Connection, type Peer } from "./connection.ts";
import { MAX_PACKET_BYTES } from "./framer.ts";
import type { Lobby } from "./lobby.ts";
import { type Login, publicationOf, readLogin, sessionExpiryMs, type Will } from "./login.ts";
import {
  isPublish,
  propertyBytes,
  type Publication,
  type Publish,
  publishHeader,
  readPublish,
  type Sending,
} from "./publication.ts";
import { brokenRule, checkPacketId, checkProperties, REASON, Unwelcome } from "./rules.ts";
import type { Wire } from "./outgoing.ts";
import type { Session } from "./session.ts";
import type { Sessions } from "./sessions.ts";
import type { Turns } from "./turns.ts";

/** A device waits this long for its commit. After that, its message goes on disk as it is. */
const COMMIT_WAIT_MS = 2000;
const LOGIN_WAIT_MS = 30_000;

const OUR_LIMITS = {
  maximumPacketSize: MAX_PACKET_BYTES,
  receiveMaximum: HIGHEST_ID,
  topicAliasMaximum: 0,
  sharedSubscriptionAvailable: false,
};

const CLIENT_ID_SHOWN = 100;

/** The broker, as a client sees it. */
export interface Host {
  readonly clock: Clock;
  readonly sessions: Sessions;
  readonly lobby: Lobby;
  readonly turns: Turns;
  readonly complaints: Complaints;
  /** Asks for {@link Client.tick} at that time. */
  tickBy(time: Monotonic): void;
  /** Throws unless it is the right one. */
  requireLogin(clientId: string, username: string | undefined, password: string | undefined): void;
  /** Calls `handled` when the sender may be answered. */
  route(publication: Publication, from: Client, dup: boolean, handled: () => void): void;
  /** Puts all that is not handled yet on disk. Throws if it cannot. */
  keepOnDisk(): void;
  left(client: Client): void;
}

/** An acknowledgement, which must keep its place among the others (4.6.0-2). */
interface Owed {
  packet: Buffer;
  since: Monotonic;
  isReady: boolean;
}

export class Client implements Peer, Wire {
  readonly connection: Connection;
  readonly #codec = new Codec();
  readonly #owed: Owed[] = [];
  /** Set once it is logged in. */
  #accepted: { login: Login; session: Session } | undefined;
  #will: Will | undefined;
  /** As it gave it, even if it was then turned away. */
  #clientId: string | undefined;
  #heardAt: Monotonic;
  /** What its session has been charged for this connection. */
  #charged = 0;
  readonly #pumpInTurn = (): void => this.connection.serve(() => this.session?.outgoing.pump());

  constructor(socket: Socket, readonly host: Host) {
    this.connection = new Connection(socket, this);
    this.#heardAt = host.clock.monotonic();
    this.#askForTick();
  }

  get session(): Session | undefined {
    return this.#accepted?.session;
  }

  get isBehind(): boolean {
    return this.connection.isBehind;
  }

  get receiveMaximum(): number {
    return this.#accepted?.login.receiveMaximum ?? 0;
  }

  /** It runs within the sender's turn, who must not pay for an error here. */
  send(publication: Publication, terms: Sending): boolean {
    try {
      return this.#send(publication, terms);
    } catch (error) {
      queueMicrotask(() => this.ended(error));
      return false;
    }
  }

  #send(publication: Publication, terms: Sending): boolean {
    const properties = this.#codec.version === 5
      ? propertyBytes(publication, terms, this.host.clock.monotonic())
      : undefined;
    const header = publishHeader(publication, terms, properties);
    const mostBytes = this.#accepted?.login.maximumPacketSize ?? 0;
    if (header.length + publication.payload.length > mostBytes) return false;
    this.connection.write(header);
    this.connection.writePayload(publication.payload);
    return true;
  }

  release(packetId: number): void {
    this.connection.write(this.#codec.answer("pubrel", packetId));
  }

  caughtUp(): void {
    this.pumpSoon();
  }

  pumpSoon(): void {
    const { turns } = this.host;
    if (turns.takeOne()) this.session?.outgoing.pump();
    else turns.wait(this.#pumpInTurn);
  }

  pumpLater(): void {
    const { connection } = this;
    connection.pauseUntil(
      giveWay().then(() => connection.serve(() => this.session?.outgoing.wake())),
    );
  }

  resized(): void {
    const { session, host } = this;
    const bytes = this.connection.heldBytes + COST.answer * this.#owed.length +
      (this.#will?.cost ?? 0);
    if (!session) return host.lobby.hold(this, bytes);
    session.charge(bytes - this.#charged);
    this.#charged = bytes;
    host.sessions.makeRoom();
  }

  tick(now: Monotonic): void {
    const overdue = this.#owed.filter(({ since }) => msBetween(since, now) >= COMMIT_WAIT_MS);
    if (overdue.length > 0) this.host.keepOnDisk();
    for (const owed of overdue) owed.isReady = true;
    this.#acknowledge();
    // While we do not read, its silence is not its own.
    if (this.connection.isPaused) this.#heardAt = now;
    if (msBetween(this.#heardAt, now) > this.#patienceMs) this.close(REASON.keepAliveTimeout);
    else this.#askForTick();
  }

  get sender(): Sender {
    return { from: this.connection.address, clientId: this.#clientId };
  }

  ended(error?: unknown): void {
    if (!this.connection.isOpen) return;
    const { clientId } = this.sender;
    // The refusal of a login names the client itself, and takes care of what it shows.
    const isNamed = !clientId || (error instanceof Unwelcome && error.reason === REASON.badLogin);
    const who = isNamed ? "" : ` (client id ${JSON.stringify(clientId)})`;
    if (error) this.host.complaints.turnedAway(this.sender, messageOf(error) + who);
    if (error instanceof Unwelcome) this.close(error.reason);
    else this.close(error ? REASON.unspecified : undefined);
  }

  /** With a reason, the client is told it, as far as its version allows. */
  close(reason?: number): void {
    const { session, connection, host } = this;
    const codec = this.#codec;
    const last = reason && (session ? codec.farewell(reason) : codec.refusal(reason));
    if (last) connection.write(last);
    connection.close();
    host.left(this);
    host.lobby.hold(this, 0);
    session?.charge(-this.#charged);
    if (session) host.sessions.disconnect(session, this.#will);
  }

  received(frame: Buffer): void {
    this.#heardAt = this.host.clock.monotonic();
    if (this.#accepted) {
      const { login, session } = this.#accepted;
      if (isPublish(frame)) this.#publish(readPublish(frame, login.version), session);
      else this.#handle(this.#codec.parse(frame), session);
      return;
    }
    const packet = isPublish(frame) ? undefined : this.#codec.parse(frame);
    if (packet?.cmd !== "connect") throw brokenRule("its first packet is no CONNECT");
    this.#connect(packet, frame);
  }

  get #patienceMs(): number {
    return this.#accepted?.login.patienceMs ?? LOGIN_WAIT_MS;
  }

  #askForTick(): void {
    if (this.#patienceMs < Infinity) this.host.tickBy(plus(this.#heardAt, this.#patienceMs));
    if (this.#owed.length > 0) this.host.tickBy(plus(this.#owed[0].since, COMMIT_WAIT_MS));
  }

  #handle(packet: Packet, session: Session): void {
    const { connection, host: { sessions } } = this;
    const codec = this.#codec;
    const foundIf = (isKnown: boolean): number => isKnown ? REASON.success : REASON.noSuchPacketId;
    switch (packet.cmd) {
      case "puback":
      case "pubcomp":
        return session.outgoing.acknowledge(checkPacketId(packet.messageId));
      case "pubrec": {
        const id = checkPacketId(packet.messageId);
        const isRefused = (packet.reasonCode ?? 0) >= REASON.unspecified;
        if (isRefused) return session.outgoing.acknowledge(id);
        return connection.write(
          codec.answer("pubrel", id, foundIf(session.outgoing.markReceived(id))),
        );
      }
      case "pubrel": {
        const id = checkPacketId(packet.messageId);
        return connection.write(codec.answer("pubcomp", id, foundIf(session.takeRelease(id))));
      }
      case "subscribe":
        return this.#subscribe(packet, session);
      case "unsubscribe": {
        const messageId = checkPacketId(packet.messageId);
        if (packet.unsubscriptions.length === 0) throw brokenRule("it unsubscribed from nothing");
        const granted = packet.unsubscriptions.map((filter) =>
          sessions.unsubscribe(session, filter) ? REASON.success : REASON.noSuchSubscription
        );
        return connection.write(codec.generate({ cmd: "unsuback", messageId, granted }));
      }
      case "pingreq":
        // A client may ping to learn that it has all that was published before.
        session.outgoing.pump();
        return connection.write(codec.generate({ cmd: "pingresp" }));
      case "disconnect":
        return this.#disconnect(packet, session);
      default:
        throw brokenRule(`a ${packet.cmd.toUpperCase()} is out of place`);
    }
  }

  #connect(packet: IConnectPacket, frame: Buffer): void {
    const { connection, host } = this;
    this.#clientId = packet.clientId.slice(0, CLIENT_ID_SHOWN);
    const { login, will } = readLogin(packet, frame);
    host.requireLogin(packet.clientId, packet.username, packet.password?.toString());
    const old = host.sessions.wireOf(login.clientId);
    if (old instanceof Client) {
      host.complaints.takenOver(login.clientId, old.connection.address, connection.address);
      // As on Mosquitto, a client that goes on with its session has not died.
      if (!login.cleanStart && old.session?.expiryMs !== 0) old.#will = undefined;
      old.close(REASON.takenOver);
    }
    const { session, isResumed } = host.sessions.connect(login);
    this.#accepted = { login, session };
    this.#will = will;
    host.lobby.hold(this, 0);
    this.#askForTick();
    connection.write(this.#codec.generate({
      cmd: "connack",
      returnCode: 0,
      reasonCode: REASON.success,
      // MQTT 3.1 has no such flag.
      sessionPresent: isResumed && this.#codec.version !== 3,
      properties: {
        ...OUR_LIMITS,
        ...login.isAssigned && { assignedClientIdentifier: login.clientId },
      },
    }));
    session.attach(this);
  }

  #publish(packet: Publish, session: Session): void {
    const { host } = this;
    const { qos, dup, packetId: id } = packet;
    const publication = publicationOf(packet, session.id, host.clock);
    if (qos === 0) return host.route(publication, this, dup, ignore);

    const handled = this.#owe(this.#codec.answer(qos === 1 ? "puback" : "pubrec", id));
    if (qos === 2 && session.awaitsRelease(id)) {
      // The first copy may still wait for its commit.
      host.keepOnDisk();
      return handled();
    }
    host.route(publication, this, dup, handled);
    if (qos === 2) session.awaitRelease(id);
    // On SQLite it has been answered by then, and the worker need not wake for it.
    if (this.#owed.length === 1) setImmediate(() => this.#askForTick());
  }

  /** The message in hand is not taken, so it must not be answered when its wait is over. */
  withdrawAnswer(qos: number): void {
    if (qos > 0) this.#owed.pop();
  }

  /** Made apart from `#publish`, whose scope would keep the packet's buffer alive. */
  #owe(packet: Buffer): () => void {
    const owed = { packet, since: this.#heardAt, isReady: false };
    this.#owed.push(owed);
    return () => {
      owed.isReady = true;
      this.#acknowledge();
    };
  }

  #acknowledge(): void {
    while (this.connection.isOpen && this.#owed[0]?.isReady) {
      this.connection.write(this.#owed[0].packet);
      this.#owed.shift();
    }
  }

  #subscribe(packet: ISubscribePacket, session: Session): void {
    const { sessions, complaints } = this.host;
    const messageId = checkPacketId(packet.messageId);
    checkProperties(packet.properties, ["subscriptionIdentifier"]);
    if (packet.subscriptions.length === 0) throw brokenRule("it subscribed to nothing");
    const id = packet.properties?.subscriptionIdentifier;
    const refused = (reason: number): number =>
      this.#codec.version === 5 ? reason : REASON.unspecified;
    const granted = packet.subscriptions.map(({ topic, qos, nl = false, rap = false, rh = 0 }) => {
      if (topic.startsWith("$share/")) {
        complaints.limit("there are no shared subscriptions");
        return refused(REASON.noSharing);
      }
      const options = { qos, id, noLocal: nl, keepsRetain: rap };
      return sessions.subscribe(session, topic, options, rh) ? qos : refused(REASON.overQuota);
    });
    this.connection.write(this.#codec.generate({ cmd: "suback", messageId, granted }));
    this.pumpSoon();
  }

  #disconnect({ reasonCode = 0, properties }: IDisconnectPacket, session: Session): void {
    checkProperties(properties, ["sessionExpiryInterval", "reasonString", "serverReference"]);
    const seconds = properties?.sessionExpiryInterval;
    if (seconds && session.expiryMs === 0) {
      throw brokenRule("it asked too late to keep its session");
    }
    if (seconds !== undefined) session.expiryMs = sessionExpiryMs(seconds);
    if (reasonCode === REASON.success) this.#will = undefined;
    this.close();
  }
}

function ignore(): void {}
