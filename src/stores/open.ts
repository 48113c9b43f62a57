/** From a database's address to its store. */
import type { Store } from "../registry/store.ts";
import type { Database } from "./database.ts";
import { SqlStore } from "./sql/store.ts";

/** Does not connect yet. Only the driver in use is loaded: each costs memory and start time. */
export async function openStore(database: Database, readOnly = false): Promise<Store> {
  const dialect = database.kind === "mysql"
    ? (await import("./sql/mysql.ts")).mysql(database)
    : database.kind === "postgres"
    ? (await import("./sql/postgres.ts")).postgres(database)
    : (await import("./sql/sqlite.ts")).sqlite(database, readOnly);
  return new SqlStore(dialect, readOnly);
}
