/** Parsers for the values of settings. Each throws what it expected; none quotes a secret. */
import { type Address, unbracketed } from "../lib/address.ts";
import { timeout } from "../lib/duration.ts";
import { expected } from "../lib/errors.ts";
import type { LostAfter } from "../liveness/deadline.ts";
import { readingCure } from "./service_user.ts";

export function choice<const T extends string>(...choices: T[]): (text: string) => T {
  return (text) =>
    choices.find((one) => one === text.toLowerCase()) ?? expected(choices.join(" or "), text);
}

export function flag(text: string): boolean {
  if (/^(true|yes|on|1)$/i.test(text)) return true;
  return /^(false|no|off|0)$/i.test(text) ? false : expected("true or false", text);
}

export function lostAfter(text: string): LostAfter {
  return /^auto$/i.test(text) ? "auto" : timeout(text, "auto or off");
}

export function address(text: string): Address {
  const [, host, port] =
    /^(\[[\da-f:.]+\]|[\w.-]*):(\d{1,5})$/i.exec(text.replace(/^\d+$/, "127.0.0.1:$&")) ?? [];
  if (port === undefined || Number(port) > 65_535) {
    expected("HOST:PORT, such as 127.0.0.1:8090 or [::1]:8090");
  }
  return { host: unbracketed(host) || "0.0.0.0", port: Number(port) };
}

export function baseTopic(text: string): string {
  const topic = text.replace(/\/$/, "");
  return /^[^$+#\p{Cc}][^+#\p{Cc}]*$/u.test(topic)
    ? topic
    : expected("a topic with no +, # or leading $", text);
}

export function topicLevel(text: string): string {
  return /[/+#\p{Cc}]/u.test(text) ? expected("a name with no /, + or #", text) : text;
}

export function pemFile(path: string): string {
  if (path.includes("-----")) expected("the path of a PEM file, not its text");
  let text: string;
  try {
    text = Deno.readTextFileSync(path);
  } catch (error) {
    const message = `cannot read the file: ${(error as Error).message}${readingCure(error)}`;
    throw new Error(message, { cause: error });
  }
  return text.includes("-----BEGIN ") ? text : expected(`a PEM file at ${path}`);
}

export function serverUrl(text: string, schemes: string[], forms: string): URL {
  const url = URL.parse(text);
  if (!schemes.includes(text.split("://")[0].toLowerCase())) expected(forms);
  if (/^[^/]*\/\/([^/]*@)?[^/@]*,[^/@]*(\/|$)/.test(text) && !/\/\/.*\/.*@/.test(text)) {
    expected("one host; for several servers, name a proxy or a floating name that leads to them");
  }
  const afterLogin = text.replace(/^[^/]*\/\/(.*@)?/, "");
  if (/^[^/]*\/:\d+(\/|$)/.test(afterLogin)) {
    expected("the port right after the host, as in HOST:PORT, with no / between them");
  }
  if (!URL.canParse(`scheme://${afterLogin}`)) {
    const isIpv6 = /^[\da-f]*:[\da-f]*:/i.test(afterLogin);
    if (isIpv6) expected("an IPv6 address in brackets, as in [fd00::5]:1883");
    if (/^[^/:]+:/.test(afterLogin)) expected("a port up to 65535 after the host's :");
  }
  // An unescaped / ? or # ends the password early, and the rest would be printed as a path.
  const strayAt = (url?.pathname + (url?.search ?? "").replace(/[?&](user|password)=[^&]*/g, ""))
    .includes("@");
  if (!url?.hostname || url.hash || strayAt || !decodes(url)) {
    expected("a URL with a host; percent-encode any @ / ? # or % in the user name and password");
  }
  return url;
}

function decodes(url: URL): boolean {
  try {
    decodeURIComponent(`${url.username} ${url.password} ${url.pathname}`);
    return true;
  } catch {
    return false;
  }
}

export function brokerUrl(text: string): URL {
  const url = text.replace(/^tcp:(?=\/)/i, "mqtt:").replace(/^ssl:(?=\/)/i, "mqtts:")
    .replace(
      /^(?=([\w.-]*[a-z.][\w.-]*|\[?[\da-f]*:[\da-f]*:[\da-f:]*\]?)(:\d+)?$)/i,
      text.endsWith(":8883") ? "mqtts://" : "mqtt://",
    );
  // Only a WebSocket has a path, so this too is a port that has slipped.
  const withPortMark = url.replace(/^(mqtts?:\/\/[^/]*\/)(?=\d+\/?$)/i, "$1:");
  return serverUrl(
    withPortMark,
    ["mqtt", "mqtts", "ws", "wss"],
    "mqtt://, mqtts://, ws:// or wss://",
  );
}

export function webhookUrl(text: string): URL {
  const url = URL.parse(text);
  if (url && /^https?:$/.test(url.protocol) && !url.hash && !/\s/.test(text)) return url;
  return expected("an http:// or https:// address; percent-encode any space or # in it");
}

export function bearerToken(text: string): string {
  const token = text.replace(/^bearer +/i, "");
  return /^[!-~]+$/.test(token) ? token : expected("a token with no spaces, in plain ASCII");
}
