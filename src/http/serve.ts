import { type Address, formatAddress, reachable } from "../lib/address.ts";
import { messageOf } from "../lib/errors.ts";

/** Starts to listen, and gives the URL to browse. */
export function serve(
  listen: Address,
  handler: (request: Request) => Response | Promise<Response>,
): string {
  try {
    const options = { hostname: listen.host, port: listen.port, onListen(): void {} };
    const { addr } = Deno.serve(options, handler);
    return `http://${formatAddress(reachable({ ...listen, port: addr.port }))}/`;
  } catch (error) {
    const message = `HTTP_LISTEN: cannot listen on ${formatAddress(listen)}: ${messageOf(error)}`;
    throw new Error(message, { cause: error });
  }
}
