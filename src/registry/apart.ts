import { halves } from "../lib/lists.ts";
import { othersSucceed } from "./rehearsal.ts";
import type { Store } from "./store.ts";

/** Halves what fails until only the items in trouble are left, for `alone`. An outage throws. */
export async function apart<T>(
  store: Store,
  items: T[],
  work: (some: T[]) => Promise<unknown>,
  alone: (item: T, error: unknown) => unknown,
): Promise<void> {
  try {
    await work(items);
  } catch (error) {
    if (!await othersSucceed(store, error)) throw error;
    if (items.length === 1) await alone(items[0], error);
    else for (const half of halves(items)) await apart(store, half, work, alone);
  }
}
