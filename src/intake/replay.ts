/**
 * Tells a retained announcement that is sent again from one that is live. Pure.
 *
 * A bridge sends what its broker retains at each reconnect, just as if the device had. So we note a
 * device's last retained message. Once an unretained one has followed, a repeat of it is old.
 */
import { hash } from "node:crypto";
import { amended } from "../registry/notes.ts";
import type { Notes } from "../registry/records.ts";
import type { Delivery } from "./delivery.ts";

type Flagged = Pick<Delivery, "retained" | "publishedRetained" | "payload">;

export function isReplay(notes: Notes | undefined, delivery: Flagged): boolean {
  if (delivery.retained) return true;
  const last = notes?.retained;
  return !!delivery.publishedRetained && !!last?.isOutdated && last.hash === hashOf(delivery);
}

/** The notes after any message of the device, be it a replay or not. */
export function notingRetained(notes: Notes | undefined, delivery: Flagged): Notes | undefined {
  const { retained: onSubscribing, publishedRetained } = delivery;
  const last = notes?.retained;
  if (onSubscribing || publishedRetained) {
    const hash = hashOf(delivery);
    const same = last?.hash === hash ? last : undefined;
    const wasLive = same?.wasLive || publishedRetained || undefined;
    return amended(notes, { retained: { ...same, hash, wasLive } });
  }
  if (!last || last.isOutdated || publishedRetained === undefined) return notes;
  // A session that an older release began may hide the flag of a board that always retains.
  const mayBeRetained = !last.wasLive && last.hash === hashOf(delivery);
  return mayBeRetained ? notes : amended(notes, { retained: { ...last, isOutdated: true } });
}

function hashOf({ payload = new Uint8Array() }: Flagged): string {
  return hash("sha256", payload, "hex").slice(0, 16);
}
