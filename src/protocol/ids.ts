/** MAC addresses, UUIDs, and how the one is derived from the other. */
import { v5 } from "uuid";
import { KIND, type List } from "./announcement.ts";

export const CLEAN_UUID = /^[0-9a-f]{8}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{12}$/;
export const CLEAN_MAC = /^[0-9a-f]{2}(?::[0-9a-f]{2}){5}$/;
export const DNS_NAMESPACE = v5.DNS;

/** Puts the dashes into 32 hex digits. */
export function dashed(hex: string): string {
  return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-${hex.slice(12, 16)}-${hex.slice(16, 20)}-${
    hex.slice(20)
  }`;
}

/** The clean form of a UUID of any version, in any case, braced or without dashes. */
export function parseUuid(text: string): string | undefined {
  if (CLEAN_UUID.test(text)) return text;
  const bare = text.toLowerCase().replace(/^\{(.*)\}$/, "$1");
  if (CLEAN_UUID.test(bare)) return bare;
  return /^[0-9a-f]{32}$/.test(bare) ? dashed(bare) : undefined;
}

/** The clean form of a MAC in any case: bare, dotted, or with colons or dashes, padded or not. */
export function parseMac(text: string): string | undefined {
  if (CLEAN_MAC.test(text)) return text;
  const typed = text.trim().toLowerCase();
  const octets = /^\w{12}$|^\w{4}\.\w{4}\.\w{4}$/.test(typed)
    ? typed.match(/\w\w/g) ?? []
    : typed.split(typed.includes(":") ? ":" : "-");
  // `%2X` pads with a space.
  const mac = octets.map((octet) => octet.replace(/^ ?(\w)$/, "0$1")).join(":");
  return CLEAN_MAC.test(mac) ? mac : undefined;
}

/** Fewer hex digits, such as `adc` or `cafe`, are more likely a word. */
const LEAST_DIGITS_TO_FIND = 6;

/** The hex digits of what may be part of a MAC or the start of an id, whatever separates them. */
export function hexDigitsIn(text: string): string | undefined {
  const digits = (parseMac(text) ?? parseUuid(text) ?? text).toLowerCase().replace(/[\s:.-]/g, "");
  return /^[\da-f]+$/.test(digits) && digits.length >= LEAST_DIGITS_TO_FIND ? digits : undefined;
}

/** The least and the greatest id that start with these hex digits. */
export function idsStartingWith(digits: string): [least: string, greatest: string] {
  return [dashed(digits.padEnd(32, "0")), dashed(digits.padEnd(32, "f"))];
}

export function macDigits(mac: string): string {
  return mac.replaceAll(":", "");
}

/** A device's components share a namespace, which is dear to convert for each. */
let latest = { namespace: "", bytes: new Uint8Array() };

/** Given as text, a namespace must follow the standard, which a device's wrong id may not. */
export function derive(namespace: string, name: string): string {
  if (namespace !== latest.namespace) {
    latest = { namespace, bytes: Uint8Array.fromHex(namespace.replaceAll("-", "")) };
  }
  return v5(name, latest.bytes);
}

export function deviceId(mac: string): string {
  return derive(DNS_NAMESPACE, macDigits(mac));
}

export function componentId(device: string, list: List, index: number): string {
  return derive(device, `${KIND[list]}-${index}`);
}
