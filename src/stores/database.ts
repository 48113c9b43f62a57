/** A database's address. */
import { resolve } from "node:path";
import { publicUrl } from "../lib/address.ts";

export interface MysqlDatabase {
  kind: "mysql";
  url: URL;
  /** A PEM certificate. With it, only TLS verified against it will do. */
  ca?: string;
  /** MySQL's `ssl-mode`. Unset is its `PREFERRED`. */
  tls?: "DISABLED" | "REQUIRED" | "VERIFY_CA" | "VERIFY_IDENTITY";
}

export interface PostgresDatabase {
  kind: "postgres";
  url: URL;
  ca?: string;
  searchPath?: string;
}

export type SqliteDatabase = { kind: "memory" } | { kind: "sqlite"; path: string };

export type Database = SqliteDatabase | MysqlDatabase | PostgresDatabase;

/** Safe to print. */
export function describeDatabase(database: Database): string {
  if (database.kind === "memory") return "memory:";
  return database.kind === "sqlite" ? `sqlite:${resolve(database.path)}` : publicUrl(database.url);
}

export function isServer(database: Database): database is MysqlDatabase | PostgresDatabase {
  return database.kind === "mysql" || database.kind === "postgres";
}
