import type { WallTime } from "../lib/clock.ts";

export interface Rejection {
  time: string;
  mac_address: string | null;
  reasons: string[];
  payload_bytes: number;
  payload_start: string;
  /** How often this sender has been rejected for these reasons, up to this one. */
  count: number;
  /** An announcement with this MAC has been taken since. */
  mended: boolean;
}

export const REJECTIONS_KEPT = 100;

/** Of a sender that we would not know again, we cannot say for longer that its fault stands. */
const UNKNOWN_STANDS_MS = 3_600_000;

export function isRecent({ time }: { time: string }, now: WallTime): boolean {
  return now - Date.parse(time) < UNKNOWN_STANDS_MS;
}

/** A number such as an uptime makes no other reason. An index does. */
export function reasonKey(reasons: string[]): string {
  return reasons.join().replace(/(?<![[\d])\d+/g, "0");
}

/** Without a MAC, only the payload tells two senders apart. */
function senderOf({ mac_address, payload_start }: Omit<Rejection, "count" | "mended">): string {
  return mac_address ?? payload_start;
}

/** The latest rejections. In memory, so that a flood of them never wears the disk. */
export class Rejections {
  readonly #entries: [key: string, Rejection][] = [];

  /** When full, a device that is listed already gives up its own oldest entry, not another's. */
  add(rejection: Omit<Rejection, "count" | "mended">): void {
    const key = `${senderOf(rejection)} ${reasonKey(rejection.reasons)}`;
    const count = 1 + (this.#entries.findLast(([other]) => other === key)?.[1].count ?? 0);
    if (this.#entries.length === REJECTIONS_KEPT) {
      const own = this.#entries.findIndex(([, one]) => one.mac_address === rejection.mac_address);
      this.#entries.splice(Math.max(own, 0), 1);
    }
    this.#entries.push([key, { ...rejection, count, mended: false }]);
  }

  /** For an announcement that has been taken. */
  mend(mac: string): void {
    for (const [, one] of this.#entries) if (one.mac_address === mac) one.mended = true;
  }

  /** How many senders are still being rejected, as far as we know. */
  standing(now: WallTime): number {
    const open = this.newestFirst().filter((one) =>
      one.mac_address ? !one.mended : isRecent(one, now)
    );
    return new Set(open.map(senderOf)).size;
  }

  /** With `grouped`, only the latest of each set of repeats. */
  newestFirst(grouped = false): Rejection[] {
    const all = this.#entries.toReversed();
    return all.filter(([key], i) => !grouped || all.findIndex(([other]) => other === key) === i)
      .map(([, rejection]) => rejection);
  }
}
