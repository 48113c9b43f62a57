/** The times that this worker has written under a wrong clock. Another's are not ours to change. */
import type { WallTime } from "../lib/clock.ts";
import type { Writes } from "../registry/writes.ts";

/** More than a device's history holds. */
const MOST_TIMES = 120;

interface Written {
  lastSeen?: WallTime;
  /** Its first-seen and its history. */
  others: WallTime[];
}

export class OwnTimes {
  readonly byDevice = new Map<string, Written>();
  /** Oldest first, each with the time that the clock showed before it. */
  readonly jumps: { from: WallTime; ms: number }[] = [];

  note({ presence, seen, history }: Writes): void {
    for (const { ids, last_seen } of seen) for (const id of ids) this.#of(id).lastSeen = last_seen;
    for (const { id, last_seen } of presence.update) this.#of(id).lastSeen = last_seen;
    for (const { id, first_seen, last_seen } of presence.insert) {
      this.#add(id, first_seen);
      this.#of(id).lastSeen = last_seen;
    }
    for (const { device_id, time } of history.insert) this.#add(device_id, time);
  }

  /** A time of ours moves by every jump that came after it. */
  corrected(id: string, time: WallTime): WallTime {
    const { lastSeen, others = [] } = this.byDevice.get(id) ?? {};
    if (time !== lastSeen && !others.includes(time)) return time;
    return this.jumps.filter(({ from }) => time <= from).reduce((sum, { ms }) => sum + ms, time);
  }

  #of(id: string): Written {
    const written = this.byDevice.get(id) ?? { others: [] };
    this.byDevice.set(id, written);
    return written;
  }

  #add(id: string, time: WallTime): void {
    const { others } = this.#of(id);
    // The first stays, since it may be the device's first-seen.
    if (others.push(time) > MOST_TIMES) others.splice(1, 1);
  }
}
