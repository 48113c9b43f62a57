import type { Context as Exchange } from "hono";

/** Sends text as it is made, since a page of large devices runs to many megabytes. */
export function streamed(c: Exchange, type: string, parts: AsyncIterable<string>): Response {
  const body = ReadableStream.from(parts).pipeThrough(new TextEncoderStream());
  return c.body(body, 200, { "Content-Type": type });
}

/** Answers `{"NAME": [...], "next": cursor or null}`. */
export function listing(
  c: Exchange,
  name: string,
  items: AsyncIterable<unknown>,
  next: string | undefined,
): Response {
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
