/** From a database's address to its store. */
import type { Store } from "../registry/store.ts";
import type { Database } from "./database.ts";
import type { Dialect } from "./sql/dialect.ts";
import { SqlStore } from "./sql/store.ts";

/** Does not connect yet. Only the driver in use is loaded: each costs memory and start time. */
export async function openStore(database: Database, readOnly = false): Promise<Store> {
  if (database.kind === "memory") return (await import("./memory.ts")).memoryStore();
  return new SqlStore(await dialectOf(database, readOnly), readOnly);
}

/** It has no default, so that a new kind of database does not compile until it is named here. */
async function dialectOf(
  database: Exclude<Database, { kind: "memory" }>,
  readOnly: boolean,
): Promise<Dialect> {
  switch (database.kind) {
    case "mysql":
      return (await import("./sql/mysql.ts")).mysql(database);
    case "postgres":
      return (await import("./sql/postgres.ts")).postgres(database);
    case "sqlite":
      return (await import("./sql/sqlite.ts")).sqlite(database, readOnly);
  }
}
