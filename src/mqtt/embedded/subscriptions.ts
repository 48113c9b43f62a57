/** Who has subscribed to what. */
import type { Publication } from "./publication.ts";
import type { Subscription } from "./outgoing.ts";
import type { Session } from "./session.ts";
import { TopicTree } from "./topic_tree.ts";

export class Subscriptions {
  readonly #tree = new TopicTree<Map<Session, Subscription>>();

  /** What the filters' levels take, which the sessions share. */
  get bytes(): number {
    return this.#tree.bytes;
  }

  add(filter: string, session: Session, subscription: Subscription): void {
    this.#tree.set(filter, (this.#tree.get(filter) ?? new Map()).set(session, subscription));
  }

  remove(filter: string, session: Session): void {
    const sessions = this.#tree.get(filter);
    sessions?.delete(session);
    if (sessions?.size === 0) this.#tree.delete(filter);
  }

  /** Each session that is to get the message, with its subscriptions that bring it. */
  matching({ topic, sender }: Publication): Map<Session, Subscription[]> {
    const found = new Map<Session, Subscription[]>();
    for (const sessions of this.#tree.filtersFor(topic)) {
      for (const [session, subscription] of sessions) {
        if (subscription.noLocal && session.id === sender) continue;
        const others = found.get(session);
        if (others) others.push(subscription);
        else found.set(session, [subscription]);
      }
    }
    return found;
  }
}

/**
 * Overlapping filters bring a copy each on MQTT 5, and else one at the highest QoS. That is what
 * Mosquitto does, and Node-RED understands nothing else.
 */
export function servedFilters({ version }: Session, matches: Subscription[]): Subscription[] {
  return version === 5 ? matches : [matches.reduce((a, b) => a.qos >= b.qos ? a : b)];
}
