import { database } from "../../src/config/database_url.ts";
import { openStore } from "../../src/stores/open.ts";

/** A prepared store that closes, and then runs `cleanUp`, when disposed of. */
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
