/** From the MQTT settings to a link. Only the library in use is loaded. */
import { getLogger } from "@logtape/logtape";
import type { Config } from "../config/config.ts";
import { cannotListen, formatAddress, misleadingName, reachable } from "../lib/address.ts";
import type { Answer, Call } from "../liveness/roll_call.ts";
import type { Server } from "./client/connect.ts";
import type { Link, LinkOptions } from "./link.ts";

const log = getLogger("discovery");

/** Where a client finds the broker that these settings mean. */
export function serverOf({ url, listen, username, password, tls }: Config["mqtt"]): Server {
  const ours = new URL(`mqtt://${formatAddress(reachable(listen))}`);
  return { url: url ?? ours, username, password, tls };
}

export interface Surroundings extends Pick<LinkOptions, "intake" | "broker"> {
  ranBefore(): Promise<boolean>;
  onProbe(probe: Call | Answer): void;
  misdirected(payload: Uint8Array, reason: string): void;
  turnedAway(from: string, cause: string): void;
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
      if ((error as { code?: string }).code !== "EADDRINUSE") {
        throw new Error(cannotListen("MQTT_LISTEN", settings.listen, error), { cause: error });
      }
      const line = `${wanted} is in use, so using the broker already there`;
      if (!settings.listenIsSet && !settings.username) log.info("{line}", { line });
      else {
        around.warn(
          `${line}. Its own settings, not MQTT_LISTEN, MQTT_USERNAME and MQTT_PASSWORD, decide ` +
            "where devices can connect and who is let in. Stop it, or set MQTT_URL to it",
        );
      }
    }
  }
  const { OutsideLink } = await import("./client/outside_link.ts");
  return new OutsideLink({ ...options, server: serverOf(settings) });
}
