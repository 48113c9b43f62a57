/** A registry that lives in memory, for tests and trials. It needs no file, server or permission. */
import type { Store } from "../registry/store.ts";
import { sqlite } from "./sql/sqlite.ts";
import { SqlStore } from "./sql/store.ts";

/** Empty, once it is prepared. It runs the same SQL as a file does. */
export function memoryStore(): Store {
  return new SqlStore(sqlite({ kind: "memory" }));
}
