/** One HTTP request, with a deadline, through the proxy that the settings have chosen. */
import { Buffer } from "node:buffer";
import { once } from "node:events";
import http, { type IncomingHttpHeaders, type IncomingMessage } from "node:http";
import https from "node:https";
import { getCACertificates } from "node:tls";
import { within } from "../lib/time.ts";

const BYTES_READ = 8192;

export interface Request {
  url: URL;
  method: string;
  headers: Record<string, string>;
  body: string;
  /** Trusted besides the usual ones. */
  ca?: string;
  proxy?: URL;
  deadlineMs: number;
}

export interface Response {
  status: number;
  headers: IncomingHttpHeaders;
  /** Of the body. */
  start: string;
}

export interface Unanswered {
  /** A `Timeout` if the deadline has passed. */
  error: unknown;
  /** False if it is certain that nobody has the request. */
  wasSent: boolean;
}

/** Never throws, and follows no redirect. A login in the URL is not sent. */
export async function request(wanted: Request): Promise<Response | Unanswered> {
  const { url, method, headers, body, ca, deadlineMs } = wanted;
  let wasSent = false;
  using cleanUp = new DisposableStack();
  try {
    const agent = cleanUp.adopt(await agentFor(wanted), (agent) => agent.destroy());
    const outgoing = moduleFor(url).request(url.origin + url.pathname + url.search, {
      method,
      headers,
      agent,
      ca: ca && [...getCACertificates(), ca],
      // Nothing else ends the wait for a proxy's tunnel.
      timeout: deadlineMs + 1000,
      signal: AbortSignal.timeout(deadlineMs + 1000),
    });
    cleanUp.defer(() => outgoing.destroy());
    outgoing.on("error", () => {}).end(body, () => wasSent = true);
    const [incoming] = await within(deadlineMs, once(outgoing, "response")) as [IncomingMessage];
    const { statusCode: status = 0, headers: answered } = incoming;
    return { status, headers: answered, start: await startOf(incoming) };
  } catch (error) {
    return { error, wasSent };
  }
}

function moduleFor({ protocol }: URL): typeof http | typeof https {
  return protocol === "https:" ? https : http;
}

/** Unlike `fetch`, it keeps a proxy's login out of the tunnel, and ignores the environment. */
async function agentFor({ url, proxy, deadlineMs }: Request): Promise<http.Agent> {
  if (proxy?.protocol.startsWith("socks")) {
    const { SocksProxyAgent } = await import("socks-proxy-agent");
    return new SocksProxyAgent(proxy, { timeout: deadlineMs });
  }
  const proxyEnv = { HTTP_PROXY: proxy?.href, HTTPS_PROXY: proxy?.href };
  return new (moduleFor(url).Agent)({ proxyEnv });
}

/** The status has come, so a body that breaks off or never ends changes nothing. */
async function startOf(body: IncomingMessage): Promise<string> {
  let start = Buffer.alloc(0);
  try {
    for await (const chunk of body) {
      start = Buffer.concat([start, chunk]).subarray(0, BYTES_READ);
      if (start.length === BYTES_READ) break;
    }
  } catch {
    // What has been read will do.
  }
  return start.toString();
}
