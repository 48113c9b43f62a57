/** Sends one notification. The address is a secret: nothing that leaves this file contains it. */
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import type { NotifySettings } from "../config/config.ts";
import { systemClock } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import type { Outcome } from "../registry/notices.ts";
import type { Notification } from "./message.ts";
import { loginOf, withoutSecrets } from "./secrets.ts";
import { needsTunnel, openTunnel, type Tunnel } from "./tunnel.ts";

export const DEADLINE_MS = 30_000;
const ANSWER = { bytesRead: 8192, charactersShown: 200 };
const LONGEST_RETRY_AFTER_MS = 6 * 3_600_000;
/** A proxy gave up waiting, so the receiver behind it may have the message all the same. */
const GATEWAY_TIMEOUT = 504;
const TOO_LARGE = 413;
/** From this up, Gotify raises a notification on a phone. */
const PRIORITY = 5;

export interface Answer {
  outcome: Outcome;
  /** For people. It names the host. */
  words: string;
  retryAfterMs?: number;
  isTooLarge?: boolean;
}

const FORMATS: Record<
  NotifySettings["format"],
  (one: Notification) => [type: string, body: string]
> = {
  json: (one) => ["application/json", JSON.stringify({ ...one, priority: PRIORITY })],
  chat: ({ message }) => ["application/json", JSON.stringify({ text: message })],
  text: ({ message }) => ["text/plain; charset=utf-8", message],
};

/** Never throws, and ends within the deadline. */
export async function post(settings: NotifySettings, notification: Notification): Promise<Answer> {
  const { url, format, token, proxy } = settings;
  const [type, body] = FORMATS[format](notification);
  const headers = new Headers({ "Content-Type": type, "User-Agent": "lambdaiot-discovery" });
  if (token) headers.set("Authorization", `Bearer ${token}`);
  if (url.username || url.password) headers.set("Authorization", `Basic ${loginOf(url)}`);
  const who = proxy ? `${url.host}, through the proxy ${proxy.host},` : url.host;
  const shown = (text: string): string =>
    withoutSecrets(text, settings, notification.message).replace(/<[^<>]*>/g, " ")
      .replace(/\s+/g, " ").trim().slice(0, ANSWER.charactersShown).toWellFormed();
  const signal = AbortSignal.timeout(DEADLINE_MS);
  let client: Deno.HttpClient | undefined;
  let tunnel: Tunnel | undefined;
  try {
    if (needsTunnel(proxy, url)) tunnel = await openTunnel(proxy, url, signal);
    client = clientFor({ ...settings, proxy: tunnel?.url ?? proxy });
    const address = url.origin + url.pathname + url.search;
    const request = { method: "POST", headers, body, signal, redirect: "manual", client } as const;
    const response = await fetch(address, request);
    const { ok, status } = response;
    const start = await startOf(response);
    const isRedirect = status >= 300 && status < 400;
    const text = isRedirect
      ? "a redirect, which is not followed; use the final address"
      : shown(start);
    const failure = status === GATEWAY_TIMEOUT ? "unknown" : "refused";
    return {
      outcome: ok ? "taken" : failure,
      words: `${who} answered ${status}${text && `: ${text}`}`,
      retryAfterMs: retryAfter(response.headers.get("Retry-After")),
      isTooLarge: status === TOO_LARGE,
    };
  } catch (error) {
    if (signal.aborted) {
      return { outcome: "unknown", words: `${who} gave no answer within ${DEADLINE_MS / 1000} s` };
    }
    const cause = messageOf((error as Error).cause ?? error);
    // Only if no connection came about is it certain that nothing was sent.
    const outcome = !client || cause.includes("(Connect)") ? "refused" : "unknown";
    const brief = shown(cause.replace(/^.*client error \(\w+\): /s, ""));
    const proxyIsDown = proxy && (!client || /tcp connect error|dns error/.test(cause));
    const subject = proxyIsDown ? `the proxy ${proxy.host}` : who;
    const cure = proxyIsDown ? `To do without it, add ${url.hostname} to NO_PROXY` : tlsCure(cause);
    return { outcome, words: `${subject} cannot be reached: ${brief}${cure ? `. ${cure}` : ""}` };
  } finally {
    client?.close();
    tunnel?.[Symbol.dispose]();
  }
}

/** A new client also reads the environment's proxies, though the settings have decided on one. */
function clientFor({ ca, proxy }: NotifySettings): Deno.HttpClient {
  const hidden = Object.entries(Deno.env.toObject()).filter(([name]) => /_proxy$/i.test(name));
  for (const [name] of hidden) Deno.env.delete(name);
  try {
    return Deno.createHttpClient({ caCerts: ca ? [ca] : [], proxy: proxy && { url: proxy.href } });
  } finally {
    for (const [name, value] of hidden) Deno.env.set(name, value);
  }
}

function tlsCure(cause: string): string | undefined {
  if (cause.includes("CaUsedAsEndEntity")) {
    return "Its certificate is self-signed and marked as a CA, which cannot be trusted. Make it " +
      "anew with basicConstraints=CA:FALSE and a subjectAltName, and set NOTIFY_CA_FILE to it";
  }
  if (/UnknownIssuer|BadSignature/.test(cause)) {
    return "For a private CA, set NOTIFY_CA_FILE to its certificate, and for a self-signed " +
      "certificate, to that itself";
  }
  if (/NotValidForName|not valid for name/.test(cause)) {
    return "Put a host in NOTIFY_URL that the certificate names in its subjectAltName";
  }
  if (/not valid yet|NotValidYet|expired/i.test(cause)) return "Check this machine's clock too";
}

/** Tells addresses apart, and is too short to give one away. */
export function fingerprint({ href }: URL): string {
  return hash("sha256", href, "hex").slice(0, 8);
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

/** The header has seconds or a date. */
function retryAfter(header: string | null): number | undefined {
  if (header === null) return undefined;
  // Of the three forms of a date, one names no zone, and means GMT like the others.
  const date = /\d{4}$/.test(header) && !/[+-]\d{4}$/.test(header) ? `${header} GMT` : header;
  const ms = /^[\d.]+$/.test(header)
    ? Number(header) * 1000
    : Date.parse(date) - systemClock.wall();
  return ms > 0 ? Math.min(Math.ceil(ms), LONGEST_RETRY_AFTER_MS) : undefined;
}
