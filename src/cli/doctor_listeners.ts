/** Tries to listen as the worker will, and judges by the address that results. */
import type { Config } from "../config/config.ts";
import { serviceHasNoPrivileges } from "../config/service_user.ts";
import {
  type Address,
  cannotListen,
  formatAddress,
  isLoopback,
  misleadingName,
} from "../lib/address.ts";
import { type Finding, fix, hint, ok } from "../lib/finding.ts";
import { reachOfBroker } from "../mqtt/examine.ts";
import { mayUseOtherBroker, portProblem } from "../mqtt/open.ts";

interface Trial {
  /** What the name leads to, if that could be found out. */
  host?: string;
  isTaken?: boolean;
  error?: unknown;
}

/** With `isRunning`, it is the worker that has the ports. */
export async function* examineListeners(
  config: Config,
  isRunning: boolean,
): AsyncGenerator<Finding> {
  const { http, mqtt } = config;
  const page = tryListening(http.listen, config, isRunning);
  const problem = page.error
    ? cannotListen("HTTP_LISTEN", http.listen, page.error)
    : misleadingName("HTTP_LISTEN", http.listen, page.host);
  if (problem) yield fix("page", problem);
  if (mqtt.url) return yield await reachOfBroker(mqtt);

  const broker = tryListening(mqtt.listen, config, isRunning);
  // The worker would use the broker that is there, which is examined next.
  if (broker.isTaken && mayUseOtherBroker(mqtt)) return yield await reachOfBroker(mqtt);
  const cause = broker.error
    ? portProblem(mqtt, broker.error)
    : misleadingName("MQTT_LISTEN", mqtt.listen, broker.host);
  if (cause) yield fix("LAN", cause);
  else if (isLoopback(broker.host ?? mqtt.listen.host)) {
    // With no listener set, this is the quick start, and nothing is wrong yet.
    yield (mqtt.listenIsSet ? fix : hint)(
      "LAN",
      "the embedded broker listens only on this machine; set MQTT_LISTEN=0.0.0.0:1883 and a login",
    );
  } else {
    yield ok(
      "LAN",
      `devices can connect to ${formatAddress(mqtt.listen)}; a firewall is not checked`,
    );
  }
}

function tryListening(
  address: Address,
  config: Pick<Config, "isOfService">,
  isRunning: boolean,
): Trial {
  const listen = (port: number): string => {
    using listener = Deno.listen({ hostname: address.host, port });
    return listener.addr.hostname;
  };
  let host: string | undefined;
  try {
    host = listen(0);
    if (!isRunning) listen(address.port);
  } catch (error) {
    const isTaken = error instanceof Deno.errors.AddrInUse;
    return { host, isTaken, error };
  }
  const isDenied = config.isOfService && isPrivileged(address.port) && serviceHasNoPrivileges();
  const denial = Object.assign(new Error("the service's user may not"), { code: "EACCES" });
  return { host, error: isDenied ? denial : undefined };
}

/** To be asked while no worker runs. */
export function portIsStrangers(mqtt: Config["mqtt"]): boolean {
  return !mqtt.url && !mayUseOtherBroker(mqtt) &&
    tryListening(mqtt.listen, {}, false).isTaken === true;
}

function isPrivileged(port: number): boolean {
  return port > 0 && port < 1024;
}
