/** Takes the address and the token out of an answer. Error pages like to quote them. */
import { Buffer } from "node:buffer";
import type { Target } from "../config/config.ts";

/** A shorter part of an address, such as `v1`, is no secret, and would be found in any text. */
const SHORTEST_SECRET = 4;
/** A word that looks made up is hidden even on its own. */
const MADE_UP = /\d|.{12}/;
const SIGNS = /[^\p{L}\p{N}]+/u;
/** A sign as it is, or escaped for a URL, for HTML or for JSON. */
const ANY_SPELLING = "(?:%[\\da-f]{2}|&#?\\w+;|\\\\u[\\da-f]{4}|[^\\p{L}\\p{N}\\s]){1,12}";

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

export function loginOf({ username, password }: URL): string {
  return Buffer.from(`${decoded(username)}:${decoded(password)}`).toString("base64");
}

/** Receivers also quote what they were `sent`, whose own words stay. */
export function withoutSecrets(text: string, settings: Target, sent: string): string {
  const { url, token = "" } = settings;
  const wholes = [url.pathname, url.search, url.username, url.password, loginOf(url), token]
    .flatMap((part) => [part, decoded(part)]).filter((part) => part.length > 1);
  const pieces = wholes.flatMap((whole) => whole.split(/[/?&=]/));
  const words = pieces.flatMap((piece) => piece.split(SIGNS)).filter((word) => MADE_UP.test(word));
  const longestFirst = (a: string, b: string): number => b.length - a.length;

  let safe = text;
  for (const whole of wholes.sort(longestFirst)) safe = safe.replaceAll(whole, "…");
  for (const secret of [...pieces, ...words].sort(longestFirst)) {
    const parts = secret.split(SIGNS).filter(Boolean);
    const isHarmless = parts.join("").length < SHORTEST_SECRET || sent.includes(secret);
    if (!isHarmless) safe = safe.replace(new RegExp(parts.join(ANY_SPELLING), "giu"), "…");
  }
  return safe;
}
