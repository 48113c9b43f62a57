import { withoutNumbers } from "../intake/rejected.ts";

export interface Rejection {
  time: string;
  mac_address: string | null;
  reasons: string[];
  payload_bytes: number;
  payload_start: string;
  /** How often this sender has been rejected for these reasons, up to this one. */
  count: number;
}

export const REJECTIONS_KEPT = 100;

export function repeatKey(
  { mac_address, reasons }: Pick<Rejection, "mac_address" | "reasons">,
): string {
  return `${mac_address} ${withoutNumbers(reasons.join())}`;
}

/** The latest rejections. In memory, so that a flood of them never wears the disk. */
export class Rejections {
  readonly #entries: [key: string, Rejection][] = [];

  /** When full, a device that is listed already gives up its own oldest entry, not another's. */
  add(rejection: Omit<Rejection, "count">): void {
    const key = repeatKey(rejection);
    const count = 1 + (this.#entries.findLast(([other]) => other === key)?.[1].count ?? 0);
    if (this.#entries.length === REJECTIONS_KEPT) {
      const own = this.#entries.findIndex(([, one]) => one.mac_address === rejection.mac_address);
      this.#entries.splice(Math.max(own, 0), 1);
    }
    this.#entries.push([key, { ...rejection, count }]);
  }

  /** With `grouped`, only the latest of each set of repeats. */
  newestFirst(grouped = false): Rejection[] {
    const all = this.#entries.toReversed();
    return all.filter(([key], i) => !grouped || all.findIndex(([other]) => other === key) === i)
      .map(([, rejection]) => rejection);
  }
}
