/** Sends one notification. The address is a secret: nothing that leaves this file contains it. */
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import type { NotifySettings } from "../config/config.ts";
import { systemClock } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import type { Outcome } from "../registry/notices.ts";
import type { Notification } from "./message.ts";

export const DEADLINE_MS = 10_000;
const ANSWER = { bytesRead: 8192, charactersShown: 200 };
const LONGEST_RETRY_AFTER_MS = 6 * 3_600_000;
/** A shorter part of an address, such as `v1`, is no secret, and would be found in any text. */
const SHORTEST_SECRET = 4;
/** A proxy gave up waiting, so the receiver behind it may have the message all the same. */
const GATEWAY_TIMEOUT = 504;

export interface Answer {
  outcome: Outcome;
  /** For people. It names the host. */
  words: string;
  retryAfterMs?: number;
}

const FORMATS: Record<
  NotifySettings["format"],
  (one: Notification) => [type: string, body: string]
> = {
  json: (notification) => ["application/json", JSON.stringify(notification)],
  chat: ({ message }) => ["application/json", JSON.stringify({ text: message })],
  text: ({ message }) => ["text/plain; charset=utf-8", message],
};

/** Never throws, and ends within the deadline. */
export async function post(settings: NotifySettings, notification: Notification): Promise<Answer> {
  const { url, format } = settings;
  const [type, body] = FORMATS[format](notification);
  const headers = new Headers({ "Content-Type": type, "User-Agent": "lambdaiot-discovery" });
  if (url.username || url.password) headers.set("Authorization", `Basic ${loginOf(url)}`);
  const signal = AbortSignal.timeout(DEADLINE_MS);
  try {
    const address = url.origin + url.pathname + url.search;
    const response = await fetch(address, {
      method: "POST",
      headers,
      body,
      signal,
      redirect: "manual",
    });
    const { ok, status } = response;
    const start = await startOf(response);
    const isRedirect = status >= 300 && status < 400;
    const text = isRedirect
      ? "a redirect, which is not followed; use the final address"
      : shown(start, url);
    const failure = status === GATEWAY_TIMEOUT ? "unknown" : "refused";
    return {
      outcome: ok ? "taken" : failure,
      words: `${url.host} answered ${status}${text && `: ${text}`}`,
      retryAfterMs: retryAfter(response.headers.get("Retry-After")),
    };
  } catch (error) {
    if (signal.aborted) {
      return {
        outcome: "unknown",
        words: `${url.host} gave no answer within ${DEADLINE_MS / 1000} s`,
      };
    }
    const cause = messageOf((error as Error).cause ?? error);
    // Only if no connection came about is it certain that nothing was sent.
    const outcome = cause.includes("(Connect)") ? "refused" : "unknown";
    const brief = cause.replace(/^.*client error \(\w+\): /s, "");
    return { outcome, words: `${url.host} cannot be reached: ${shown(brief, url)}` };
  }
}

/** Tells addresses apart, and is too short to give one away. */
export function fingerprint({ href }: URL): string {
  return hash("sha256", href, "hex").slice(0, 8);
}

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function loginOf({ username, password }: URL): string {
  return Buffer.from(`${decoded(username)}:${decoded(password)}`).toString("base64");
}

/** The status has come, so a body that breaks off or never ends changes nothing. */
async function startOf({ body }: Response): Promise<string> {
  let start = Buffer.alloc(0);
  try {
    for await (const chunk of body ?? []) {
      start = Buffer.concat([start, chunk]).subarray(0, ANSWER.bytesRead);
      if (start.length === ANSWER.bytesRead) break;
    }
  } catch {
    // What has been read will do.
  }
  return start.toString();
}

/** Error pages like to quote the address, in any spelling, so each word of it is taken out. */
function shown(text: string, url: URL): string {
  const parts = [url.pathname, url.search, url.username, url.password, loginOf(url)];
  const spellings = parts.flatMap((part) => [part, decoded(part)]);
  const secrets = [
    ...spellings.filter((part) => part.length > 1),
    ...spellings.flatMap((part) => part.split(/[^\p{L}\p{N}]+/u))
      .filter((word) => word.length >= SHORTEST_SECRET),
  ].sort((a, b) => b.length - a.length);
  const safe = secrets.reduce((rest, secret) => rest.replaceAll(secret, "…"), text);
  return safe.replace(/<[^<>]*>/g, " ").replace(/\s+/g, " ").trim()
    .slice(0, ANSWER.charactersShown).toWellFormed();
}

/** The header has seconds or a date. */
function retryAfter(header: string | null): number | undefined {
  if (header === null) return undefined;
  const ms = /^[\d.]+$/.test(header)
    ? Number(header) * 1000
    : Date.parse(header) - systemClock.wall();
  return ms > 0 ? Math.min(Math.ceil(ms), LONGEST_RETRY_AFTER_MS) : undefined;
}
