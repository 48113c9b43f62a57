/** The settings: their names, defaults, and the rules between them. */
import { type Address, isLoopback } from "../lib/address.ts";
import { duration, timeout } from "../lib/duration.ts";
import { messageOf } from "../lib/errors.ts";
import { unique } from "../lib/lists.ts";
import type { LostAfter } from "../liveness/deadline.ts";
import type { IdPolicy } from "../protocol/parse.ts";
import type { Database } from "../stores/database.ts";
import { clientKeyProblem } from "./client_key.ts";
import { database } from "./database_url.ts";
import { misspelt } from "./misspelt.ts";
import { proxyFor } from "./proxy.ts";
import { SECRETS, withSecretFiles } from "./secret_files.ts";
import * as values from "./values.ts";

/** An address that the worker sends requests to. */
export interface Target {
  /** A secret. Only its host may be shown. */
  url: URL;
  /** A secret. */
  token?: string;
  /** A PEM certificate. */
  ca?: string;
  /** Unset, the request goes straight there. */
  proxy?: URL;
}

export interface NotifySettings extends Target {
  format: "json" | "chat" | "text";
  everyMs: number;
  calm: boolean;
  remindMs?: number;
}

export interface PingSettings extends Target {
  everyMs: number;
}

export interface Config {
  /** What is ignored, or probably not meant. */
  warnings: string[];
  /** A command has read the installed service's settings. */
  isOfService?: boolean;
  mqtt: {
    /** Unset for the embedded broker. */
    url?: URL;
    listen: Address;
    listenIsSet: boolean;
    /** `{MQTT_TOPIC}/discovery`. */
    topic: string;
    username?: string;
    password?: string;
    allowAnonymous: boolean;
    tls: { ca?: string; cert?: string; key?: string };
    /** The default one still lacks the registry's suffix. */
    clientId: string;
    clientIdIsSet: boolean;
    shareGroup?: string;
  };
  database: Database;
  databaseCa?: string;
  http: { listen: Address; token?: string; adminToken?: string };
  /** Unset, nobody is notified. */
  notify?: NotifySettings;
  ping?: PingSettings;
  lostAfter: LostAfter;
  lastSeenEveryMs?: number;
  idPolicy: IdPolicy;
  keepDisabled: boolean;
  deleteReadings: boolean;
  log: { level: "debug" | "info" | "warn" | "error"; format: "text" | "json" };
}

/** As a word processor or a phone writes them. */
const IN_CURLY_QUOTES = /^\s*[“”„‘’«].*[“”‘’»"']\s*$/s;

export class ConfigError extends Error {
  constructor(readonly problems: string[]) {
    super(problems.join("\n"));
  }
}

/** Throws a {@link ConfigError} with every problem, after any found earlier. */
export function parseConfig(
  written: Record<string, string | undefined>,
  hostname: string,
  earlier: string[] = [],
): Config {
  const { values: given, problems: unread } = withSecretFiles(written);
  const problems = [...earlier, ...unread];
  const warnings: string[] = [];
  /** Each setting that has been read, and whether it is set. */
  const known = new Map(SECRETS.map((name) => [`${name}_FILE`, !!given[name]]));
  const get = (name: string): string => {
    known.set(name, !!given[name]);
    return given[name] ?? "";
  };
  const isSet = (name: string): boolean => get(name).trim() !== "";
  const optional = <T>(name: string, parse: (text: string) => T): T | undefined => {
    try {
      return isSet(name) ? parse(get(name).trim()) : undefined;
    } catch (error) {
      problems.push(`${name}: ${messageOf(error)}`);
    }
  };
  const setting = <T>(name: string, parse: (text: string) => T, fallback: string): T => {
    const value = optional(name, parse);
    return value === undefined ? parse(fallback) : value;
  };

  const url = optional("MQTT_URL", values.brokerUrl);
  const databaseCa = optional("DATABASE_CA_FILE", values.pemFile);
  const defaultId = `lambdaiot-discovery-${hostname.replace(/[^\w.-]/g, "-")}`;
  const notifyUrl = optional("NOTIFY_URL", values.webhookUrl);
  const format = setting("NOTIFY_FORMAT", values.choice("json", "chat", "text"), "json");
  const notifying = {
    format,
    everyMs: setting("NOTIFY_EVERY", duration, "1m"),
    calm: setting("NOTIFY_CALM", values.flag, String(format !== "json")),
    remindMs: optional("NOTIFY_REMIND", timeout) ?? undefined,
    token: optional("NOTIFY_TOKEN", values.bearerToken),
  };
  const pingUrl = optional("PING_URL", values.webhookUrl);
  const pingEveryMs = setting("PING_EVERY", duration, "30s");
  const ca = optional("NOTIFY_CA_FILE", values.pemFile);
  const target = (url: URL): Target => (
    { url, ca, proxy: proxyFor(url, given, (problem) => problems.push(problem)) }
  );
  const config: Config = {
    warnings,
    mqtt: {
      url,
      listen: setting("MQTT_LISTEN", values.address, "127.0.0.1:1883"),
      listenIsSet: isSet("MQTT_LISTEN"),
      topic: `${setting("MQTT_TOPIC", values.baseTopic, "lambdaiot")}/discovery`,
      username: get("MQTT_USERNAME") || decodeURIComponent(url?.username ?? "") || undefined,
      password: get("MQTT_PASSWORD") || decodeURIComponent(url?.password ?? "") || undefined,
      allowAnonymous: setting("MQTT_ALLOW_ANONYMOUS", values.flag, "false"),
      tls: {
        ca: optional("MQTT_CA_FILE", values.pemFile),
        cert: optional("MQTT_CERT_FILE", values.pemFile),
        key: optional("MQTT_KEY_FILE", values.pemFile),
      },
      clientId: setting("MQTT_CLIENT_ID", values.topicLevel, defaultId),
      clientIdIsSet: isSet("MQTT_CLIENT_ID"),
      shareGroup: optional("MQTT_SHARE_GROUP", values.topicLevel),
    },
    database: setting(
      "DATABASE_URL",
      (text) => database(text, databaseCa, (warning) => warnings.push(`DATABASE_URL: ${warning}`)),
      // A container image sets this, since its DATABASE_URL would clash with DATABASE_URL_FILE.
      get("DEFAULT_DATABASE_URL") || "sqlite:data/discovery.db",
    ),
    databaseCa,
    http: {
      listen: setting("HTTP_LISTEN", values.address, "127.0.0.1:8090"),
      token: optional("HTTP_TOKEN", String),
      adminToken: optional("HTTP_ADMIN_TOKEN", String),
    },
    notify: notifyUrl && { ...target(notifyUrl), ...notifying },
    ping: pingUrl && { ...target(pingUrl), everyMs: pingEveryMs },
    lostAfter: isSet("LOST_AFTER") ? setting("LOST_AFTER", values.lostAfter, "off") : "unset",
    lastSeenEveryMs: optional("LAST_SEEN_EVERY", duration),
    idPolicy: setting("ID_POLICY", values.choice("warn", "strict"), "warn"),
    keepDisabled: setting("KEEP_DISABLED", values.flag, "false"),
    deleteReadings: setting("DELETE_READINGS", values.flag, "false"),
    log: {
      level: setting(
        "LOG_LEVEL",
        values.choice("debug", "info", "warn", "error"),
        "info",
      ),
      format: setting("LOG_FORMAT", values.choice("text", "json"), "text"),
    },
  };
  problems.push(...mqttProblems(config.mqtt, isSet), ...publishedSecrets(config));
  if (config.http.token && config.http.token === config.http.adminToken) {
    problems.push("HTTP_ADMIN_TOKEN: must differ from HTTP_TOKEN, which never allows a change");
  }
  if (notifying.token && (notifyUrl?.username || notifyUrl?.password)) {
    problems.push("NOTIFY_TOKEN: give either this or a login in NOTIFY_URL, not both");
  }
  const protocols = [notifyUrl?.protocol, pingUrl?.protocol];
  if (ca && protocols.includes("http:") && !protocols.includes("https:")) {
    problems.push("NOTIFY_CA_FILE: needs a NOTIFY_URL or a PING_URL that starts with https://");
  }
  if (pingUrl && pingUrl.href === notifyUrl?.href) {
    problems.push("PING_URL: must be a monitor's address, and not the same as NOTIFY_URL");
  }
  warnings.push(...paddedLogins(config));
  warnings.push(...misspelt(Object.keys(given).filter((name) => given[name]), known));
  for (const name of known.keys()) {
    if (!IN_CURLY_QUOTES.test(given[name] ?? "")) continue;
    warnings.push(
      `${name}: the curly quotes around it are taken as part of the value; use straight ones`,
    );
  }
  if (/(^|\/)discovery\/discovery$/i.test(config.mqtt.topic)) {
    warnings.push(
      `MQTT_TOPIC: the worker adds /discovery itself, so it listens on ${config.mqtt.topic}`,
    );
  }
  if (problems.length > 0) throw new ConfigError([...unique(problems), ...warnings]);
  return config;
}

/** Earlier manuals showed these beside `0.0.0.0`, and they worked as pasted. */
function publishedSecrets({ mqtt, http }: Config): string[] {
  const guardsBroker = !mqtt.url && !mqtt.allowAnonymous && !isLoopback(mqtt.listen.host);
  const secrets = {
    MQTT_PASSWORD: guardsBroker ? mqtt.password : undefined,
    HTTP_TOKEN: http.token,
    HTTP_ADMIN_TOKEN: http.adminToken,
  };
  return Object.entries(secrets).filter(([, value = ""]) => /^choose-(one|another)$/.test(value))
    .map(([name]) =>
      `${name}: this is the manual's example, which anyone can read; choose your own`
    );
}

/** Such white space is hard to see, and a server only says that the login is wrong. */
function paddedLogins({ mqtt, database }: Config): string[] {
  const url = "url" in database ? database.url : undefined;
  const logins = {
    "MQTT_USERNAME: it": mqtt.username,
    "MQTT_PASSWORD: it": mqtt.password,
    "DATABASE_URL: its user name": url && decodeURIComponent(url.username),
    "DATABASE_URL: its password": url && decodeURIComponent(url.password),
  };
  return Object.entries(logins).filter(([, value = ""]) => value !== value.trim()).map(([what]) =>
    `${what} begins or ends with a space or a line break, which is taken as part of it`
  );
}

function* mqttProblems(mqtt: Config["mqtt"], isSet: (name: string) => boolean): Generator<string> {
  const embedded = !isSet("MQTT_URL");
  if (mqtt.password && !mqtt.username) yield "MQTT_PASSWORD: needs MQTT_USERNAME too";
  if (isSet("MQTT_CERT_FILE") !== isSet("MQTT_KEY_FILE")) {
    yield "MQTT_CERT_FILE, MQTT_KEY_FILE: set both or neither";
  }
  const { cert, key } = mqtt.tls;
  const keyProblem = cert && key && clientKeyProblem(cert, key);
  if (keyProblem) yield keyProblem;
  if (embedded || /^(mqtt|ws):$/.test(mqtt.url?.protocol ?? "")) {
    for (const name of ["MQTT_CA_FILE", "MQTT_CERT_FILE"].filter(isSet)) {
      yield `${name}: needs an MQTT_URL that starts with mqtts:// or wss://`;
    }
  }
  if (!embedded) return;
  if (mqtt.shareGroup) yield "MQTT_SHARE_GROUP: needs MQTT_URL; the embedded broker cannot share";
  if (!isLoopback(mqtt.listen.host) && !mqtt.allowAnonymous && !mqtt.password) {
    yield "MQTT_LISTEN: beyond loopback it needs MQTT_USERNAME and MQTT_PASSWORD, " +
      "or MQTT_ALLOW_ANONYMOUS=true";
  }
}
