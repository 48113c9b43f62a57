/** Where the settings come from. */
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { messageOf } from "../lib/errors.ts";
import { type Config, ConfigError, parseConfig } from "./config.ts";
import { parseEnvFile } from "./env_file.ts";
import { serviceSettings } from "./service.ts";
import { SERVICE_FOLDER, unreadableFiles } from "./service_user.ts";
import { useTimeZone } from "./time_zone.ts";

/** From the environment, then the service's file if it applies, then `.env` where the worker runs. */
export function loadConfig(): Config {
  const service = serviceSettings();
  const set = (all = {}): [string, string][] =>
    Object.entries<string>(all).filter(([, value]) => value !== "");
  const outer = Object.fromEntries([...set(service), ...set(Deno.env.toObject())]);
  const here = service && existsSync(SERVICE_FOLDER) ? Deno.cwd() : undefined;
  if (here) Deno.chdir(SERVICE_FOLDER);
  const inOuter = (name: string): string | undefined => service?.[name] ?? Deno.env.get(name);
  const { values, problems } = parseEnvFile(
    service && !here ? new Uint8Array() : readEnvFile(),
    inOuter,
  );
  const given = { ...values, ...outer };
  const config = parseConfig(given, Deno.hostname(), problems);
  if (given.TZ) config.warnings.push(...useTimeZone(given.TZ));
  config.isOfService = service !== undefined;
  if (service) config.warnings.push(...unreadableFiles({ ...values, ...service }));
  if (here) Deno.chdir(here);
  const { database } = config;
  // A path in the environment is the user's own.
  const isOwn = Deno.env.get("DATABASE_URL") || Deno.env.get("DATABASE_URL_FILE");
  if (service && database.kind === "sqlite" && !isOwn) {
    database.path = resolve(SERVICE_FOLDER, database.path);
  }
  return config;
}

function readEnvFile(): Uint8Array {
  try {
    return Deno.readFileSync(".env");
  } catch (error) {
    // A folder of that name is someone's Python environment.
    if (error instanceof Deno.errors.NotFound || error instanceof Deno.errors.IsADirectory) {
      return new Uint8Array();
    }
    throw new ConfigError([`.env: ${messageOf(error)}`]);
  }
}
