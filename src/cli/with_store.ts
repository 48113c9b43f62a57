import { existsSync } from "node:fs";
import { resolve } from "node:path";
import type { Source } from "../fleet/source.ts";
import { systemClock } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import type { Store } from "../registry/store.ts";
import { type Database, describeDatabase } from "../stores/database.ts";
import { openStore } from "../stores/open.ts";
import { complain, settings, UsageError } from "./command.ts";

/** Opening a SQLite file creates it, which would hide a wrong path or working directory. */
export function missingFile(database: Database): string | false {
  return database.kind === "sqlite" && !existsSync(database.path) && resolve(database.path);
}

export function requireLasting(database: Database): void {
  if (database.kind !== "memory") return;
  throw new UsageError("a memory: store exists only inside its worker; this needs a SQL store");
}

/** Changes nothing in `other`. If that cannot be reached, whoever uses it next says why. */
export async function isSameRegistry(store: Store, other: Database): Promise<boolean> {
  const second = await openStore(other, true);
  try {
    return await store.identity() === await second.identity().catch(() => undefined);
  } finally {
    await second.close();
  }
}

/**
 * Opens the store for the length of `work`. A `look` writes nothing; otherwise it is migrated. Only
 * to `create` may it be missing.
 */
export async function withStore<T>(
  database: Database,
  purpose: "look" | "change" | "create",
  work: (store: Store) => Promise<T>,
): Promise<T> {
  requireLasting(database);
  const missing = purpose !== "create" && missingFile(database);
  if (missing) {
    throw new Error(`${missing} does not exist; start the worker, or run this with its settings`);
  }
  const store = await openStore(database, purpose === "look");
  try {
    const warnings = await store.prepare((words) => complain(`note: ${words}`)).catch((error) => {
      throw new Error(`${describeDatabase(database)}: ${messageOf(error)}`, { cause: error });
    });
    for (const warning of warnings) complain(`warning: ${warning}`);
    return await work(store);
  } finally {
    await store.close();
  }
}

/** As {@link withStore}, for the registry that the settings name. */
export function withRegistry<T>(
  purpose: "look" | "change",
  work: (source: Source) => Promise<T>,
): Promise<T> {
  const { database, lostAfter } = settings();
  return withStore(database, purpose, (store) => work({ store, clock: systemClock, lostAfter }));
}
