import { Buffer } from "node:buffer";
import type { Context as Exchange } from "hono";
import { refuse } from "./access.ts";

/** Room for every text of a form at its longest, escaped, both as it was and as it is to be. */
const MOST_BYTES = { json: 64 * 1024, form: 128 * 1024 };

/** Hono's own limit copies the request, which makes Deno print a warning into the log. */
export async function bodyText(c: Exchange, kind: keyof typeof MOST_BYTES): Promise<string> {
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  for await (const chunk of c.req.raw.body?.values({ preventCancel: true }) ?? []) {
    bytes += chunk.length;
    if (bytes > MOST_BYTES[kind]) refuse(413, `expected at most ${MOST_BYTES[kind]} bytes`);
    chunks.push(chunk);
  }
  return new TextDecoder().decode(Buffer.concat(chunks));
}
