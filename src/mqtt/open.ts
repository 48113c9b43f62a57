/** From the MQTT settings to a link. Only the library in use is loaded. */
import { getLogger } from "@logtape/logtape";
import type { Config } from "../config/config.ts";
import { cannotListen, formatAddress, misleadingName, reachable } from "../lib/address.ts";
import type { Call, CallAnswer } from "../liveness/roll_call.ts";
import type { Server } from "./client/connect.ts";
import { type Link, type LinkOptions, type Sender } from "./link.ts";

const log = getLogger("discovery");

/** Where a client finds the broker that these settings mean. */
export function serverOf({ url, listen, username, password, tls }: Config["mqtt"]): Server {
  const ours = new URL(`mqtt://${formatAddress(reachable(listen))}`);
  return { url: url ?? ours, username, password, tls };
}

/** Whether a broker that has the embedded one's port is used. It would decide who gets in. */
export function mayUseOtherBroker({ listenIsSet, username }: Config["mqtt"]): boolean {
  return !listenIsSet && !username;
}

function isPortTaken(error: unknown): boolean {
  return (error as { code?: string }).code === "EADDRINUSE";
}

export function portProblem({ listen }: Config["mqtt"], error: unknown): string {
  const cure = isPortTaken(error) ? ". If it is the broker to use, set MQTT_URL to it" : "";
  return cannotListen("MQTT_LISTEN", listen, error) + cure;
}

export interface Surroundings extends Pick<LinkOptions, "intake" | "broker"> {
  ranBefore(): Promise<boolean>;
  /** Resolves once the database has given it. */
  clientSuffix(): Promise<string>;
  isTrial: boolean;
  onProbe(probe: Call | CallAnswer): void;
  misdirected(payload: Uint8Array, reason: string): void;
  turnedAway(sender: Sender, cause: string): void;
  /** A client of the embedded broker has published on our topic. */
  announced(sender: Sender): void;
  /** For the log and the page. */
  warn(warning: string): void;
}

export async function openLink(settings: Config["mqtt"], around: Surroundings): Promise<Link> {
  const options = { ...settings, ...around };
  if (!settings.url) {
    const { EmbeddedBroker } = await import("./embedded/broker.ts");
    const wanted = formatAddress(settings.listen);
    try {
      const embedded = await EmbeddedBroker.start(options);
      log.info("embedded broker at {broker}, taking announcements on {topic}", {
        broker: `mqtt://${formatAddress(embedded.address)}`,
        topic: settings.topic,
      });
      const misled = misleadingName("MQTT_LISTEN", settings.listen, embedded.address.host);
      if (misled) around.warn(misled);
      return embedded;
    } catch (error) {
      if (!isPortTaken(error) || !mayUseOtherBroker(settings)) {
        throw new Error(portProblem(settings, error), { cause: error });
      }
      log.info("{address} is in use, so using the broker already there", { address: wanted });
    }
  }
  const { OutsideLink } = await import("./client/outside_link.ts");
  const wholeClientId = async (): Promise<string> => {
    const suffix = settings.clientIdIsSet ? "" : await around.broker.waitFor(
      around.clientSuffix(),
      "not tried yet, since our client id is in the database",
    );
    return suffix ? `${settings.clientId}-${suffix}` : settings.clientId;
  };
  return new OutsideLink({ ...options, server: serverOf(settings), wholeClientId });
}
