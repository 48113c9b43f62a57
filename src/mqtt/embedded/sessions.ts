/**
 * Decides who gets each message, and bounds what is kept for them. All of it happens at once, in the
 * order of the calls, so no message can overtake another. Announcements are not kept here.
 */
import { Buffer } from "node:buffer";
import { Subscriptions } from "./filters.ts";
import { Retained } from "./retained.ts";
import { type Publication, Session, type Shared, type Terms, type Wire } from "./session.ts";

const MIB = 2 ** 20;
const LIMITS = { sessions: 28 * MIB, queue: 2 * MIB };
/** Ending absent sessions makes room. When there are none left to end, this is the hard limit. */
const OVERDRAFT = 1.1;
/** About the bytes of memory that each takes, besides its texts. */
const COST = { session: 600, subscription: 400, message: 400, entry: 300, unreleased: 40 };

export class Sessions {
  readonly #all = new Map<string, Session>();
  readonly #subscriptions = new Subscriptions<Session>();
  readonly #retained: Retained;
  /** What each absent session costs besides its queue, the longest absent first. */
  readonly #absent = new Map<Session, number>();
  #bytes = 0;

  constructor(readonly reached: (limit: string) => void) {
    this.#retained = new Retained(reached);
  }

  hasPersistent(id: string): boolean {
    return this.#all.get(id)?.isPersistent ?? false;
  }

  /** Resumes the client's session and sends what has waited, or starts a new one. */
  connect(id: string, isPersistent: boolean, wire: Wire): Session {
    const old = this.#all.get(id);
    if (old && !(old.isPersistent && isPersistent)) this.#end(old);
    const session = this.#all.get(id) ?? new Session(id, isPersistent);
    this.#all.set(id, session);
    this.#notAbsent(session);
    session.wire = wire;
    session.sendQueue();
    return session;
  }

  disconnect(session: Session, wire: Wire): void {
    // Another connection has taken the session over, or ended it.
    if (session.wire !== wire) return;
    session.wire = undefined;
    if (!session.isPersistent) return this.#end(session);
    let cost = COST.session + 2 * session.id.length;
    cost += COST.unreleased * (session.unreleased?.size ?? 0);
    for (const filter of session.filters) cost += COST.subscription + 2 * filter.length;
    this.#absent.set(session, cost);
    this.#bytes += cost;
    this.#makeRoom();
  }

  subscribe(session: Session, filter: string, qos: number): void {
    session.filters.add(filter);
    this.#subscriptions.add(filter, session, qos);
  }

  unsubscribe(session: Session, filter: string): void {
    session.filters.delete(filter);
    this.#subscriptions.remove(filter, session);
  }

  async sendRetained(session: Session, filter: string, granted: number): Promise<void> {
    for (const publication of this.#retained.matching(filter)) {
      if (!session.wire?.isOpen) return;
      const terms = { qos: Math.min(publication.qos, granted), retain: true };
      const behind = this.#deliver(session, share(publication), terms);
      if (behind) await behind;
    }
  }

  /** If subscribers are behind, gives a promise that the publisher should wait for. */
  publish(publication: Publication, from?: Session): Promise<unknown> | undefined {
    if (publication.retain) this.#retained.store(publication);
    const shared = share(publication);
    const waits: Promise<void>[] = [];
    for (const [session, granted] of this.#subscriptions.matching(publication.topic)) {
      const isBridge = session.wire?.isBridge ?? false;
      if (isBridge && session === from) continue;
      const terms = {
        qos: Math.min(publication.qos, granted),
        retain: isBridge && publication.retain,
      };
      const behind = this.#deliver(session, shared, terms);
      if (behind) waits.push(behind);
    }
    this.#makeRoom();
    return waits.length > 0 ? Promise.all(waits) : undefined;
  }

  acknowledge(session: Session, packetId: number): void {
    const shared = session.dequeue(packetId);
    if (!shared) return;
    shared.queues--;
    this.#bytes -= COST.entry + (shared.queues === 0 ? shared.cost : 0);
  }

  #deliver(session: Session, shared: Shared, terms: Terms): Promise<void> | undefined {
    if (terms.qos === 0 || !session.isPersistent) return session.send(shared.publication, terms);
    if (session.queuedBytes >= LIMITS.queue || this.#bytes > LIMITS.sessions * OVERDRAFT) {
      if (!session.wire) {
        this.reached("a session's queue is full, so newer messages for it are dropped");
      }
      return session.send(shared.publication, terms);
    }
    if (shared.queues === 0) {
      shared.publication = detached(shared.publication);
      this.#bytes += shared.cost;
    }
    shared.queues++;
    this.#bytes += COST.entry;
    return session.enqueue(shared, terms);
  }

  #makeRoom(): void {
    for (const session of this.#absent.keys()) {
      if (this.#bytes <= LIMITS.sessions) return;
      this.reached(`sessions take ${LIMITS.sessions / MIB} MiB, so the longest absent are ended`);
      this.#end(session);
    }
  }

  #notAbsent(session: Session): void {
    this.#bytes -= this.#absent.get(session) ?? 0;
    this.#absent.delete(session);
  }

  #end(session: Session): void {
    this.#notAbsent(session);
    for (const filter of session.filters) this.unsubscribe(session, filter);
    for (const packetId of session.queuedIds) this.acknowledge(session, packetId);
    session.wire = undefined;
    this.#all.delete(session.id);
  }
}

function share(publication: Publication): Shared {
  const cost = COST.message + publication.payload.length + 2 * publication.topic.length;
  return { publication, cost, queues: 0 };
}

/** A payload is a view that would keep a whole socket buffer alive, unless it is most of that. */
function detached({ topic, qos, retain, payload }: Publication): Publication {
  const isMost = payload.byteLength > payload.buffer.byteLength * 0.9;
  const own = isMost ? payload : Buffer.allocUnsafeSlow(payload.length);
  if (!isMost) own.set(payload);
  return { topic, qos, retain, payload: own };
}
