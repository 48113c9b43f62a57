import { halves } from "../lib/lists.ts";
import { othersSucceed } from "./rehearsal.ts";
import type { Writable } from "./transaction.ts";

/**
 * Gives all items to `work`. If that fails, tries each half, and so on, so that one item's trouble
 * does not stop the rest. An item that fails on its own goes to `alone`. An outage throws.
 */
export async function bisect<T>(
  store: Writable,
  items: T[],
  work: (some: T[]) => Promise<unknown>,
  alone: (item: T, error: unknown) => unknown,
): Promise<void> {
  if (items.length === 0) return;
  try {
    await work(items);
  } catch (error) {
    if (!await othersSucceed(store, error)) throw error;
    if (items.length === 1) await alone(items[0], error);
    else for (const half of halves(items)) await bisect(store, half, work, alone);
  }
}
