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

type Setting = "HTTP_LISTEN" | "MQTT_LISTEN";

interface Trial {
  /** What the name leads to, if that could be found out. */
  host?: string;
  isTaken?: boolean;
  problem?: string;
}

/** With `isRunning`, it is the worker that has the ports. */
export async function* examineListeners(
  config: Config,
  isRunning: boolean,
): AsyncGenerator<Finding> {
  const { http, mqtt } = config;
  const page = tryListening("HTTP_LISTEN", http.listen, config, isRunning);
  const problem = page.problem ?? misleadingName("HTTP_LISTEN", http.listen, page.host);
  if (problem) yield fix("page", problem);
  if (mqtt.url) return yield await reachOfBroker(mqtt);

  const broker = tryListening("MQTT_LISTEN", mqtt.listen, config, isRunning);
  // The worker would use the broker that is there, which is examined next.
  if (broker.isTaken && !isRunning) return yield await reachOfBroker(mqtt);
  const cause = broker.problem ?? misleadingName("MQTT_LISTEN", mqtt.listen, broker.host);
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

function tryListening(name: Setting, address: Address, config: Config, isRunning: boolean): Trial {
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
    return { host, isTaken, problem: cannotListen(name, address, error) };
  }
  const isDenied = config.isOfService && isPrivileged(address.port) && serviceHasNoPrivileges();
  const denial = Object.assign(new Error("the service's user may not"), { code: "EACCES" });
  return { host, problem: isDenied ? cannotListen(name, address, denial) : undefined };
}

function isPrivileged(port: number): boolean {
  return port > 0 && port < 1024;
}
