/** Listening addresses and server URLs. */
import { messageOf } from "./errors.ts";

export interface Address {
  /** An IPv6 address has no brackets here. */
  host: string;
  port: number;
}

export function unbracketed(host: string): string {
  return host.replace(/^\[(.*)\]$/, "$1");
}

export function formatAddress({ host, port }: Address): string {
  return `${host.includes(":") ? `[${host}]` : host}:${port}`;
}

export function isLoopback(host: string): boolean {
  return /^(localhost|::1|127(\.\d{1,3}){3})$/i.test(unbracketed(host));
}

/** Where a program on this machine reaches a listener, which may be bound to every address. */
export function reachable({ host, port }: Address): Address {
  return { host: host === "0.0.0.0" ? "127.0.0.1" : host === "::" ? "::1" : host, port };
}

/** A URL without the parts that can hold a secret. */
export function publicUrl(url: URL): string {
  return `${url.protocol}//${url.host}${url.pathname === "/" ? "" : url.pathname}`;
}

/** Names the setting, the cause and the cure. */
export function cannotListen(setting: string, address: Address, error: unknown): string {
  const noSuchAddress = "This machine has no such address; 0.0.0.0 stands for all that it has";
  const cures: Record<string, string> = {
    EADDRINUSE: "Another program has that port; stop it, or choose another",
    EACCES: "A port below 1024 needs privileges; choose a higher one",
    EADDRNOTAVAIL: noSuchAddress,
    EINVAL: noSuchAddress,
  };
  const cure = cures[(error as { code?: string }).code ?? ""];
  const start = `${setting}: cannot listen on ${formatAddress(address)}: ${messageOf(error)}`;
  return cure ? `${start}. ${cure}` : start;
}

/** Debian gives a machine's own name the address 127.0.1.1. Undefined unless that has happened. */
export function misleadingName(setting: string, wanted: Address, got?: string): string | undefined {
  if (got === undefined || !isLoopback(got) || isLoopback(wanted.host)) return undefined;
  return `${setting}: on this machine ${wanted.host} leads to ${got}, which no other machine ` +
    `can reach; set ${setting}=0.0.0.0:${wanted.port}`;
}
