/** Sends one notification, or one ping. The address is a secret: nothing that leaves this file contains it. */
import { hash } from "node:crypto";
import type { NotifySettings, Target } from "../config/config.ts";
import { systemClock } from "../lib/clock.ts";
import { messageOf } from "../lib/errors.ts";
import { Timeout } from "../lib/time.ts";
import type { Outcome } from "../registry/notices.ts";
import type { Notification } from "./message.ts";
import { type Request, request, type Response, type Unanswered } from "./request.ts";
import { loginOf, withoutSecrets } from "./secrets.ts";

export const DEADLINE_MS = 30_000;
const CHARACTERS_SHOWN = 200;
const LONGEST_RETRY_AFTER_MS = 6 * 3_600_000;
/** A proxy gave up waiting, so the receiver behind it may have the message all the same. */
const GATEWAY_TIMEOUT = 504;
const TOO_LARGE = 413;
/** Discord's address, if it names no version or an old one. `Retry-After` is then in milliseconds. */
const OLD_DISCORD = /^\/api(\/v[67])?\/webhooks\/\d+\//;
/** Uptime Kuma answers a wrong path with its own page, and the status 200. */
const WEB_PAGE = /^\s*<(!doctype html|html)\b/i;
/** As healthchecks.io is said to answer, also with the status 200. */
const NOT_COUNTED = /^OK \((not found|rate limited)\)/i;
/** From this up, Gotify raises a notification on a phone. */
const PRIORITY = 5;

export interface ReceiverAnswer {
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
export function post(
  settings: NotifySettings,
  notification: Notification,
  deadlineMs = DEADLINE_MS,
): Promise<ReceiverAnswer> {
  const [type, body] = FORMATS[settings.format](notification);
  const wanted = { method: "POST", headers: { "Content-Type": type }, body, deadlineMs };
  return send(settings, wanted, { words: notification.message, isFailure: saysNotOk });
}

/** As {@link post}, for a monitor. */
export function ping(settings: Target, deadlineMs = DEADLINE_MS): Promise<ReceiverAnswer> {
  const isFailure = (body: string): boolean =>
    saysNotOk(body) || WEB_PAGE.test(body) || NOT_COUNTED.test(body);
  return send(settings, { method: "GET", headers: {}, body: "", deadlineMs }, {
    words: "",
    isFailure,
  });
}

/** `words` are those that are sent, and `isFailure` judges the body of an answer of 2xx. */
async function send(
  target: Target,
  wanted: Pick<Request, "method" | "headers" | "body" | "deadlineMs">,
  { words, isFailure }: { words: string; isFailure(body: string): boolean },
): Promise<ReceiverAnswer> {
  const { url, token, ca, proxy } = target;
  const headers: Record<string, string> = {
    ...wanted.headers,
    "User-Agent": "lambdaiot-discovery",
    Accept: "*/*",
  };
  if (token) headers.Authorization = `Bearer ${token}`;
  if (url.username || url.password) headers.Authorization = `Basic ${loginOf(url)}`;
  const shown = (text: string): string =>
    withoutSecrets(text, target, words).replace(/<[^<>]*>/g, " ")
      .replace(/\s+/g, " ").trim().slice(0, CHARACTERS_SHOWN).toWellFormed();
  const result = await request({ ...wanted, url, headers, ca, proxy });
  if (!("status" in result)) return ofUnanswered(result, target, shown);
  return ofResponse(result, result.status < 300 && !isFailure(result.start), target, shown);
}

function whoIs({ url, proxy }: Target): string {
  return proxy ? `${url.host}, through the proxy ${proxy.host},` : url.host;
}

function ofResponse(
  { status, headers, start }: Response,
  isTaken: boolean,
  settings: Target,
  shown: (text: string) => string,
): ReceiverAnswer {
  const isRedirect = status >= 300 && status < 400;
  let text = shown(start);
  if (isRedirect) text = "a redirect, which is not followed; use the final address";
  if (status < 300 && !isTaken && WEB_PAGE.test(start)) {
    text = "a web page; check the address's path";
  }
  const failure = status === GATEWAY_TIMEOUT ? "unknown" : "refused";
  const unitMs = OLD_DISCORD.test(settings.url.pathname) ? 1 : 1000;
  return {
    outcome: isTaken ? "taken" : failure,
    words: `${whoIs(settings)} answered ${status}${text && `: ${text}`}`,
    retryAfterMs: retryAfter(headers["retry-after"], unitMs),
    isTooLarge: status === TOO_LARGE,
  };
}

/** Slack's API and others give a failure the status 200. */
function saysNotOk(body: string): boolean {
  try {
    return JSON.parse(body).ok === false;
  } catch {
    return false;
  }
}

function ofUnanswered(
  { error, wasSent }: Unanswered,
  settings: Target,
  shown: (text: string) => string,
): ReceiverAnswer {
  const { url, proxy } = settings;
  const { code = "", syscall = "" } = error as { code?: string; syscall?: string };
  // An error of a proxy's tunnel quotes the proxy's address, with its login.
  const cause = shown(messageOf(error).replace(/ (via|to proxy) \S+?(?=:? |$)/, "").split(";")[0]);
  if (wasSent) return { outcome: "unknown", words: `${whoIs(settings)} gave no answer: ${cause}` };
  const proxyIsDown = proxy && /connect|getaddrinfo/.test(syscall);
  const subject = proxyIsDown ? `the proxy ${proxy.host}` : whoIs(settings);
  const why = error instanceof Timeout ? "no connection came about in time" : cause;
  const cure = proxyIsDown ? `To do without it, add ${url.hostname} to NO_PROXY` : tlsCure(code);
  return {
    outcome: "refused",
    words: `${subject} cannot be reached: ${why}${cure ? `. ${cure}` : ""}`,
  };
}

function tlsCure(code: string): string | undefined {
  if (/SELF_SIGNED|UNABLE_TO_(VERIFY|GET_ISSUER)|SIGNATURE_FAILURE/.test(code)) {
    return "For a private CA, set NOTIFY_CA_FILE to its certificate, and for a self-signed " +
      "certificate, to that itself";
  }
  if (/ALTNAME/.test(code)) {
    return "Put a host in the address that the certificate names in its subjectAltName";
  }
  if (/NOT_YET_VALID|HAS_EXPIRED/.test(code)) return "Check this machine's clock too";
}

/** Tells addresses apart, and is too short to give one away. */
export function fingerprint({ href }: URL): string {
  return hash("sha256", href, "hex").slice(0, 8);
}

/** The header has a number or a date. */
function retryAfter(header: string | undefined, unitMs: number): number | undefined {
  if (header === undefined) return undefined;
  // Of the three forms of a date, one names no zone, and means GMT like the others.
  const date = /\d{4}$/.test(header) && !/[+-]\d{4}$/.test(header) ? `${header} GMT` : header;
  const ms = /^[\d.]+$/.test(header)
    ? Number(header) * unitMs
    : Date.parse(date) - systemClock.wall();
  return ms > 0 ? Math.min(Math.ceil(ms), LONGEST_RETRY_AFTER_MS) : undefined;
}
