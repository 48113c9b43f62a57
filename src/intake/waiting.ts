/** Devices whose messages are set aside, in their order, so that the others can go on. */
import { getLogger } from "@logtape/logtape";
import { type Clock, type Monotonic, msBetween, plus } from "../lib/clock.ts";
import { Throttle } from "../lib/throttle.ts";
import { backoff } from "../lib/time.ts";
import type { Item, ValidItem } from "./item.ts";

const log = getLogger("discovery");

const LONGEST_PAUSE_MS = 1000;
/** A shorter wait is routine between workers. */
const WORTH_A_LINE_MS = 2000;
/** New messages get their turn after so many retries. */
const RETRIES_IN_A_ROW = 20;

/** One device's messages. */
interface Line {
  items: Item[];
  /** When the first of them was received. */
  receivedAt: Monotonic;
  cause: string;
  since: Monotonic;
  tries: number;
  due: Monotonic;
  logged: boolean;
}

export class Waiting {
  /** In order of their latest try. */
  readonly #lines = new Map<string, Line>();
  readonly #logLimit = new Throttle({ windowMs: 60_000, perKey: 2, total: 20 });

  constructor(readonly clock: Clock) {}

  get size(): number {
    return this.#lines.size;
  }

  get msToNextRetry(): number {
    const now = this.clock.monotonic();
    const waits = this.#lines.values().map(({ due }) => msBetween(now, due));
    return Math.max(waits.reduce((a, b) => Math.min(a, b), Infinity), 0);
  }

  /** The one that has waited longest. */
  get oldest(): Pick<Line, "receivedAt" | "cause"> | undefined {
    let oldest: Line | undefined;
    for (const line of this.#lines.values()) {
      if (!oldest || line.receivedAt < oldest.receivedAt) oldest = line;
    }
    return oldest;
  }

  has(id: string): boolean {
    return this.#lines.has(id);
  }

  /** Puts each item whose device has waiting messages behind those, and gives the other items. */
  divert(items: Item[]): Item[] {
    if (this.size === 0) return items;
    const others: Item[] = [];
    for (const item of items) {
      const line = item.delivery && this.#lines.get(item.delivery.announcement.device.id);
      if (line && line.items.length > 0) line.items.push(item);
      else others.push(item);
    }
    return others;
  }

  add(item: ValidItem, cause: string): void {
    const { id, name } = item.delivery.announcement.device;
    const now = this.clock.monotonic();
    const earlier = this.#lines.get(id) ??
      { items: [], since: now, tries: 0, due: now, logged: false };
    const line: Line = Object.assign(earlier, { receivedAt: item.message.receivedAt, cause });
    line.items.push(item);
    line.tries++;
    line.due = plus(now, Math.min(backoff(line.tries), LONGEST_PAUSE_MS));
    this.#lines.delete(id);
    this.#lines.set(id, line);
    const isWorthALine = !line.logged && msBetween(line.since, now) >= WORTH_A_LINE_MS;
    if (!isWorthALine || !this.#logLimit.allow(id)) return;
    line.logged = true;
    log.warn(
      '"{name}" ({id}) waits for the database: {cause}. Until that ends, the broker may stop ' +
        "sending other devices' messages too",
      { name, id, cause },
    );
  }

  /** Hands the items of each device that is due to `store`, which adds again what must wait on. */
  async retry(store: (items: Item[]) => Promise<void>): Promise<void> {
    const due = this.#lines.entries().filter(([, line]) => line.due <= this.clock.monotonic());
    for (const [id, line] of [...due.take(RETRIES_IN_A_ROW)]) {
      await store(line.items.splice(0));
      if (line.items.length > 0) continue;
      this.#lines.delete(id);
      if (line.logged) log.info("{id} waits no longer", { id });
    }
  }
}
