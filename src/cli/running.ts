/** Asks the worker that runs at HTTP_LISTEN. */
import { once } from "node:events";
import { Agent, get } from "node:http";
import { json } from "node:stream/consumers";
import type { Config } from "../config/config.ts";
import { formatAddress, reachable } from "../lib/address.ts";

const DEADLINE_MS = 3000;

export interface Readiness {
  down: string[];
  /** Whether it notifies the receiver that it was asked about. */
  notifies?: boolean;
  /** Set if it pings the monitor that it was asked about. */
  pings?: { failure?: string; withheld?: string };
}

export function workerAddress({ http }: Config): string {
  return formatAddress(reachable(http.listen));
}

/** Undefined if no worker answers. This never goes through a proxy. */
export async function askWorker(config: Config, query = ""): Promise<Readiness | undefined> {
  try {
    const signal = AbortSignal.timeout(DEADLINE_MS);
    const request = get(`http://${workerAddress(config)}/readyz${query}`, {
      signal,
      agent: new Agent({ proxyEnv: {} }),
    });
    const [response] = await once(request, "response");
    const answer = await json(response) as Readiness;
    return Array.isArray(answer.down) ? answer : undefined;
  } catch {
    return undefined;
  }
}

/** A worker reads its settings only when it starts. Empty unless one runs with others. */
export async function staleReceiver(config: Config, receiver: string): Promise<string[]> {
  const answer = await askWorker(config, `?receiver=${receiver}`);
  if (answer?.notifies !== false) return [];
  return [
    `the worker that is running at ${workerAddress(config)} does not use this NOTIFY_URL, ` +
    "so it sends nothing there; restart it",
  ];
}
