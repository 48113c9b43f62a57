import { getLogger } from "@logtape/logtape";
import { type Address, cannotListen } from "../lib/address.ts";
import { hasSpareDescriptors, LISTEN_AGAIN_MS, NO_DESCRIPTORS } from "../lib/descriptors.ts";
import { messageOf } from "../lib/errors.ts";
import { Throttle } from "../lib/throttle.ts";
import { pause } from "../lib/time.ts";

const log = getLogger("discovery");

type Handler = (request: Request) => Response | Promise<Response>;

/** Starts to listen, and gives the address that results. If it has to listen anew, it calls `onFailure`. */
export function serve(listen: Address, handler: Handler, onFailure: () => void): Address {
  const warnings = new Throttle({ windowMs: 60_000, perKey: 1, total: 1 });
  const start = (port: number): Address => {
    const { addr, finished } = Deno.serve(
      { hostname: listen.host, port, onListen(): void {} },
      handler,
    );
    finished.catch((error) => restart(addr.port, error));
    return { host: addr.hostname, port: addr.port };
  };
  const restart = async (port: number, error: unknown): Promise<void> => {
    const cause = hasSpareDescriptors(2) ? messageOf(error) : NO_DESCRIPTORS;
    if (warnings.allow("")) log.warn("the status page is away for a moment: {cause}", { cause });
    onFailure();
    await pause(LISTEN_AGAIN_MS);
    try {
      start(port);
    } catch (error) {
      restart(port, error);
    }
  };
  try {
    return start(listen.port);
  } catch (error) {
    throw new Error(cannotListen("HTTP_LISTEN", listen, error), { cause: error });
  }
}
