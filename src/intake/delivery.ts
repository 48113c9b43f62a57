/** A valid announcement, with what is known of how it came. */
import type { WallTime } from "../lib/clock.ts";
import { unique } from "../lib/lists.ts";
import type { Announcement } from "../protocol/announcement.ts";
import type { Stored } from "../registry/records.ts";
import { stillKept } from "./keeping.ts";
import { reconcile } from "./reconcile.ts";

/**
 * How much of an announcement we still try to store. Each time the database refuses, we try less:
 * the whole of it; then only that the device was heard, and is no longer lost; then only last-seen.
 */
export type Stage =
  | { store: "whole"; failures: number }
  | { store: "sign of life" | "last-seen"; reasons: string[] };

export const UNTRIED: Stage = { store: "whole", failures: 0 };

export interface Delivery {
  announcement: Announcement;
  /** As the parser gives them. */
  partial?: boolean;
  warnings?: string[];
  /** The broker replayed it from its retained store: no sign of life. */
  retained: boolean;
  /** These three are as in the message. */
  wasQueued?: boolean;
  publishedRetained?: boolean;
  payload?: Uint8Array;
  /** It may have been stored already, without the acknowledgement getting through. */
  redelivered: boolean;
  /** Unset, it has only just come. */
  arrivedAt?: WallTime;
  /** A later announcement is stored, or on its way. Once set, it stays set for every retry. */
  superseded?: boolean;
  stage: Stage;
}

export function deviceIds(deliveries: Delivery[]): string[] {
  return unique(deliveries.map(({ announcement }) => announcement.device.id));
}

/**
 * Marks a device's redeliveries before the last one that matches what is stored. Replaying them
 * would take the device back through old states and record those as new.
 */
export function markSuperseded(
  deliveries: Delivery[],
  state: Map<string, Stored>,
  keepDisabled: boolean,
): void {
  if (!deliveries.some(({ redelivered }) => redelivered)) return;
  for (const [id, own] of Map.groupBy(deliveries, ({ announcement }) => announcement.device.id)) {
    const stored = state.get(id);
    if (!stored || own.length < 2) continue;
    const firstNew = own.findIndex(({ redelivered, retained }) => !redelivered || retained);
    const repeats = firstNew < 0 ? own : own.slice(0, firstNew);
    const match = repeats.findLastIndex((one) =>
      !one.superseded &&
      reconcile(stored, one, { keepDisabled, kept: stillKept(stored, one.announcement) }).changes
          .length === 0
    );
    for (let i = 0; i < match; i++) own[i].superseded = true;
  }
}

/**
 * When two workers add the same device, the database refuses the second, whose next try finds the
 * row and succeeds. So one failure does not prove a message bad.
 */
const FAILURES_TO_REJECT = 3;

/** What to try next, when this much of a message could not be stored. */
export function afterFailure(stage: Delivery["stage"], cause: string): Delivery["stage"] {
  if (stage.store !== "whole") return { store: "last-seen", reasons: stage.reasons };
  const failures = stage.failures + 1;
  if (failures < FAILURES_TO_REJECT) return { store: "whole", failures };
  return { store: "sign of life", reasons: [`the database refused it: ${cause}`] };
}
