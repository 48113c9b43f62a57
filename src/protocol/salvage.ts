/** What can be told about a payload without parsing it. */
import type { Buffer } from "node:buffer";
import { parseMac, parseUuid } from "./ids.ts";

export const RETAINED_CURE = "A bridge may send it again as if it were new. Publish without the " +
  "retain flag, and clear the topic with an empty retained message (mosquitto_pub -r -n)";

export const RETAINED_WARNING = `its announcement is retained by the broker. ${RETAINED_CURE}`;

/** Whom a rejected payload names, and how it starts. */
export function salvage(bytes: Uint8Array): { mac?: string; id?: string; start: string } {
  const text = new TextDecoder().decode(bytes);
  const mac = /mac_address[\\"'\s]{0,40}:[\\"'\s]{0,40}([\da-f:.-]{11,17})(?![\w:.-])/i.exec(text)
    ?.[1];
  const device = /device[\\"'\s:]{1,40}\{([^}]*)/i.exec(text)?.[1] ?? "";
  const id = /\bid[\\"'\s:]{1,40}([\da-f-]{32,36})/i.exec(device)?.[1];
  return {
    // At the very end, one digit may be half an octet.
    mac: mac && !(text.endsWith(mac) && /[:-].$/.test(mac)) ? parseMac(mac) : undefined,
    id: id && parseUuid(id),
    // Joined anew, since a slice would keep the whole payload alive.
    start: Array.from(text.slice(0, 400)).slice(0, 200).join(""),
  };
}

/** Why a message on `topic` is not heard, if it looks like an announcement. Cheap for all else. */
export function misdirection(topic: string, wanted: string, payload: Buffer): string | undefined {
  if (topic === wanted || payload.length === 0) return undefined;
  if (!isMisspelt(topic, wanted) && !looksLikeAnnouncement(payload)) return undefined;
  return `topic: expected ${JSON.stringify(wanted)}, got ${JSON.stringify(topic.slice(0, 200))}; ` +
    "it must match exactly, slashes and letter case included";
}

function isMisspelt(topic: string, wanted: string): boolean {
  const letters = (text: string): string => text.toLowerCase().replace(/[\s/]/g, "");
  return /discovery/i.test(topic) && letters(topic) === letters(wanted);
}

/** Other messages may give a MAC too, but are whole JSON of another shape, or none at all. */
function looksLikeAnnouncement(payload: Buffer): boolean {
  if (!payload.includes("mac_address")) return false;
  const text = payload.toString("latin1");
  const hasDevice = /device[\\"'\s]{0,40}:\s{0,40}\{/.test(text);
  if (hasDevice && /status_id|data_type_id/.test(text)) return true;
  return /^\W{0,5}\{\W{0,40}(mac_address|device)\b/.test(text) &&
    !/\}[\s\0]{0,40}$/.test(text.slice(-50));
}
