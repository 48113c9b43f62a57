/** A worker's own SQLite file, seen from outside. */
import { DatabaseSync } from "node:sqlite";
import { contents } from "./devices.js";
import { storeAt } from "./stores.js";

export async function stored(worker) {
  await using store = await storeAt(worker.fileUrl);
  return await contents(store);
}

/** Holds the write lock, as a backup script or a stuck shell might. */
export function lock(worker) {
  const connection = new DatabaseSync(worker.file, { timeout: 10_000 });
  connection.exec("BEGIN IMMEDIATE");
  return connection;
}
