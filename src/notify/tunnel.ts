/**
 * Deno's client sends an HTTP proxy's login inside the tunnel too, where the receiver reads it. So
 * the client is given a proxy on loopback that needs none, and only the CONNECT gets the login.
 */
import { once } from "node:events";
import { type AddressInfo, connect, createServer } from "node:net";
import { unbracketed } from "../lib/address.ts";
import { loginOf } from "./secrets.ts";

export interface Tunnel extends Disposable {
  /** The proxy to use in place of the real one. */
  url: URL;
}

export function needsTunnel(proxy: URL | undefined, receiver: URL): proxy is URL {
  const hasLogin = !!(proxy?.username || proxy?.password);
  return hasLogin && proxy?.protocol === "http:" && receiver.protocol === "https:";
}

/** It serves one connection, to the receiver alone. Throws if the proxy cannot be reached. */
export async function openTunnel(proxy: URL, receiver: URL, signal: AbortSignal): Promise<Tunnel> {
  const far = connect({
    host: unbracketed(proxy.hostname),
    port: Number(proxy.port || 80),
    signal,
  });
  await once(far, "connect");
  const target = `${receiver.hostname}:${receiver.port || 443}`;
  const server = createServer((near) => {
    server.close();
    for (const side of [near, far]) {
      side.on("error", () => {}).on("close", () => [near, far].forEach((one) => one.end()));
    }
    // This is the client's own CONNECT. It sends no more until the proxy has answered.
    near.once("data", () => {
      far.write(
        `CONNECT ${target} HTTP/1.1\r\nHost: ${target}\r\n` +
          `Proxy-Authorization: Basic ${loginOf(proxy)}\r\n\r\n`,
      );
      near.pipe(far).pipe(near);
    });
  });
  far.on("error", () => {});
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    url: new URL(`http://127.0.0.1:${(server.address() as AddressInfo).port}`),
    [Symbol.dispose](): void {
      server.close();
      far.destroy();
    },
  };
}
