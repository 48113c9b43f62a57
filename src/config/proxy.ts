/** Which proxy an address goes through, by the variables that most programs go by. */
import { BlockList, isIP } from "node:net";
import { isLoopback, unbracketed } from "../lib/address.ts";

type Given = Record<string, string | undefined>;

/** A problem never quotes the value, which may hold a password. */
export function proxyFor(url: URL, given: Given, problem: (text: string) => void): URL | undefined {
  const valueOf = (name: string): string => (given[name] || given[name.toLowerCase()] || "").trim();
  const own = url.protocol === "https:" ? "HTTPS_PROXY" : "HTTP_PROXY";
  const name = [own, "ALL_PROXY"].find(valueOf);
  const isExempt = valueOf("NO_PROXY").split(/[\s,]+/).some((entry) => covers(entry, url));
  if (!name || isLoopback(url.hostname) || isExempt) return undefined;
  const text = valueOf(name);
  const proxy = URL.parse(text.includes("://") ? text : `http://${text}`);
  if (proxy && /^(https?|socks5h?):$/.test(proxy.protocol)) return proxy;
  problem(`${name}: expected an address such as http://proxy:3128`);
}

/** An entry is `*`, a domain with all below it, an IP address, or a range such as `10.0.0.0/8`. */
function covers(entry: string, url: URL): boolean {
  if (entry === "*") return true;
  const host = unbracketed(url.hostname);
  const [start, bits = ""] = entry.split("/");
  // An interface, as in `fe80::1%eth0`, is no part of the address.
  const network = unbracketed(start).replace(/%.*/, "");
  const family = isIP(network);
  if (family === 0) {
    const domain = entry.toLowerCase().replace(/^\*?\./, "");
    return domain !== "" &&
      [host, url.host].some((name) => name === domain || name.endsWith(`.${domain}`));
  }
  const [type, allBits] = family === 4 ? ["ipv4", 32] as const : ["ipv6", 128] as const;
  const range = new BlockList();
  range.addSubnet(network, /^\d+$/.test(bits) ? Math.min(Number(bits), allBits) : allBits, type);
  return isIP(host) === family && range.check(host, type);
}
