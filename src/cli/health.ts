import { loadConfig } from "../config/load.ts";
import { formatAddress, reachable } from "../lib/address.ts";
import { type Arguments, report } from "./command.ts";

const DEADLINE_MS = 3000;

export async function health(args: Arguments): Promise<number> {
  const address = formatAddress(reachable(loadConfig().http.listen));
  const down = await ask(`http://${address}/readyz`);
  const ready = down?.length === 0;
  const why = down ? `${down.join(" and ")} down` : `no worker answers at ${address}`;
  report(args, { ready, down: down ?? ["worker"] }, ready ? "ready" : `not ready: ${why}`);
  return ready ? 0 : 1;
}

async function ask(url: string): Promise<string[] | undefined> {
  // A container's HTTP_PROXY must not come between us and our own worker.
  Deno.env.set("NO_PROXY", "*");
  try {
    const { down } = await (await fetch(url, { signal: AbortSignal.timeout(DEADLINE_MS) })).json();
    return Array.isArray(down) ? down : undefined;
  } catch {
    return undefined;
  }
}
