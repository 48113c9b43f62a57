/** From a Postgres address to pg's options. */
// @ts-types="@types/pg"
import type pg from "pg";
import type { PostgresDatabase } from "../database.ts";
import { DEADLINE_MS } from "./dialect.ts";

/** Whether neither the URL nor the environment says anything of TLS. A socket has none. */
export function leavesTlsOpen({ url, ca }: PostgresDatabase): boolean {
  const isSocket = (url.searchParams.get("host") ?? decodeURIComponent(url.hostname))[0] === "/";
  const isNamed = ["ssl", "sslmode", "sslcert", "sslkey", "sslrootcert", "sslnegotiation"]
    .some((name) => url.searchParams.has(name));
  const byEnvironment = !/^(prefer|allow|)$/.test(Deno.env.get("PGSSLMODE") ?? "");
  return ca === undefined && !isSocket && !isNamed && !byEnvironment;
}

export function postgresOptions({ url, ca }: PostgresDatabase): pg.ClientConfig {
  const config = { connectionTimeoutMillis: DEADLINE_MS, keepAlive: true };
  if (ca === undefined) return { ...config, connectionString: url.href };
  // pg lets any TLS option in the URL replace the whole `ssl` object, and the CA with it.
  const plain = new URL(url);
  const ssl: pg.ClientConfig["ssl"] = { ca, rejectUnauthorized: true };
  for (const [name, value] of url.searchParams) {
    if (name === "sslcert") ssl.cert = Deno.readTextFileSync(value);
    if (name === "sslkey") ssl.key = Deno.readTextFileSync(value);
    if (name.startsWith("ssl")) plain.searchParams.delete(name);
  }
  return { ...config, connectionString: plain.href, ssl };
}
