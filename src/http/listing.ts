import type { Context as Exchange } from "hono";
import { inPieces } from "../lib/pieces.ts";

/** Until it is this long, an answer is kept back, so that a failure still gets its own status. */
const KEPT_BACK_CHARACTERS = 2 ** 20;

/** Sends a long text as it is made, since a page of large devices runs to many megabytes. */
export async function streamed(
  c: Exchange,
  type: string,
  parts: AsyncGenerator<string>,
): Promise<Response> {
  const headers = { "Content-Type": type };
  let start = "";
  while (start.length < KEPT_BACK_CHARACTERS) {
    const { done, value } = await parts.next();
    if (done) return c.body(start, 200, headers);
    start += value;
  }
  const pieces = ReadableStream.from(inPieces(parts, start));
  return c.body(pieces.pipeThrough(new TextEncoderStream()), 200, headers);
}

/** Answers `{"NAME": [...], "next": cursor or null}`. */
export function listing(
  c: Exchange,
  name: string,
  items: AsyncIterable<unknown>,
  next: string | undefined,
): Promise<Response> {
  async function* parts(): AsyncGenerator<string> {
    let before = "";
    yield `{"${name}":[`;
    for await (const item of items) {
      yield before + JSON.stringify(item);
      before = ",";
    }
    yield `],"next":${JSON.stringify(next ?? null)}}`;
  }
  return streamed(c, "application/json", parts());
}
