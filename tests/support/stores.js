import { database } from "../../src/config/database_url.ts";
import { openStore } from "../../src/stores/open.ts";
import { apply, everything, fleet } from "./devices.js";

/**
 * A prepared store that closes, and then runs `cleanUp`, when disposed of.
 * @returns {Promise<import("../../src/registry/store.ts").Store & AsyncDisposable>}
 */
export async function storeAt(url, { cleanUp } = {}) {
  const store = await openStore(database(url));
  store[Symbol.asyncDispose] = async () => {
    await store.close();
    await cleanUp?.();
  };
  await store.prepare().catch(async (error) => {
    await store.close();
    throw error;
  });
  return store;
}

/** Makes a test of each case, on a fresh store. */
export function testEach(prefix, fresh, cases, argumentsFor = (store) => [store]) {
  for (const [title, run] of Object.entries(cases)) {
    Deno.test(`${prefix}: ${title}`, async () => {
      await using store = await fresh();
      await run(...argumentsFor(store));
    });
  }
}

/** All that the registry at this address holds. */
export async function held(url) {
  await using store = await storeAt(url);
  return await everything(store);
}

/** A new database of that holder, with so many devices. */
export async function filled(holder, count) {
  const db = await holder.database();
  await using store = await storeAt(db.url);
  await apply(store, fleet(count));
  return db;
}

export async function watchedIn(store, filter) {
  const found = [];
  await store.eachWatched(filter, (one) => found.push(one));
  return found;
}
