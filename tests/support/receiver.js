import { freePort } from "./process.js";

export const SECRET = "s3cret-path";

/** A webhook on loopback. `answer` may be replaced; `taken` has what it answered with a 2xx. */
export function receiver(port = freePort()) {
  const it = {
    /** @type {{ url: string, headers: Record<string, string>, body: string }[]} */
    requests: [],
    /** @type {string[]} */
    taken: [],
    /** @type {(seen: { url: string, body: string }) => Response | Promise<Response>} */
    answer: () => new Response("ok"),
  };
  const stop = new AbortController();
  const options = { hostname: "127.0.0.1", port, signal: stop.signal, onListen() {} };
  const server = Deno.serve(options, async (request) => {
    const seen = {
      url: request.url,
      headers: Object.fromEntries(request.headers),
      body: await request.text(),
    };
    it.requests.push(seen);
    const response = await it.answer(seen);
    if (response.ok) it.taken.push(seen.body);
    return response;
  });
  server.unref();
  return Object.assign(it, {
    url: `http://127.0.0.1:${options.port}/hook/${SECRET}?token=t0ken-value`,
    /** As `id status`, from the JSON format. */
    told: () =>
      it.taken.flatMap((body) => JSON.parse(body).devices).map((d) => `${d.id} ${d.status}`),
    [Symbol.dispose]: () => stop.abort(),
  });
}
