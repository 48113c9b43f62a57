/** Who may look, and who may change. */
import type { Context as Exchange, MiddlewareHandler } from "hono";
import { HTTPException } from "hono/http-exception";
import type { Config } from "../config/config.ts";
import { isLoopback } from "../lib/address.ts";
import { sameSecret } from "../lib/secret.ts";

declare module "hono" {
  interface ContextVariableMap {
    /** Whether the request has HTTP_ADMIN_TOKEN. */
    mayChange: boolean;
  }
}

export function isLook({ req }: Exchange): boolean {
  return req.method === "GET" || req.method === "HEAD";
}

const PROXY_HEADER = /^(forwarded|x-forwarded-.*|x-real-ip|via)$/;

export function guard({ listen, token, adminToken }: Config["http"]): MiddlewareHandler {
  return async (c, next) => {
    const given = offered(c.req.header("authorization"));
    const reads = !!token && sameSecret(given, token);
    const changes = !!adminToken && sameSecret(given, adminToken);
    // Checking Host keeps out a web page whose name has been pointed at 127.0.0.1.
    const onLoopback = isLoopback(listen.host) && isLoopback(hostname(c.req.header("host")));
    const proxied = Object.keys(c.req.header()).some((name) => PROXY_HEADER.test(name));
    // A proxy need add no header, so where a token is set, being local counts for nothing.
    const isOpen = !token && !adminToken && onLoopback && !proxied;
    if (!isLook(c) && !isOwnSite(c)) {
      refuse(
        403,
        "this came from another site, or through a proxy that changes the Host header. A proxy " +
          'must pass it on with its port; in nginx, use "proxy_set_header Host $http_host;"',
      );
    }
    c.set("mayChange", changes);
    // The page's link for a reader who wants to change something.
    const asksForAdmin = !!adminToken && c.req.query("login") !== undefined;
    if (changes || isLook(c) && !asksForAdmin && (reads || isOpen)) return await next();
    if (!token && !adminToken) {
      refuse(
        403,
        "set HTTP_TOKEN in the worker's settings to use this from beyond loopback, or through a proxy",
      );
    }
    // A form gets the challenge again, so that the browser asks for the other token.
    if (reads && !isLook(c) && c.req.method !== "POST") {
      refuse(403, "a change needs HTTP_ADMIN_TOKEN");
    }
    c.header("WWW-Authenticate", 'Basic realm="lambdaiot-discovery", charset="UTF-8"');
    const name = token && isLook(c) && !asksForAdmin ? "HTTP_TOKEN" : "HTTP_ADMIN_TOKEN";
    refuse(401, `give ${name} as the password, with any user name, or as a bearer token`);
  };
}

export function refuse(status: 400 | 401 | 403 | 404 | 405 | 409 | 413, message: string): never {
  throw new HTTPException(status, { message });
}

/** A browser adds its login to any site's request, but says where the request came from. */
function isOwnSite({ req }: Exchange): boolean {
  // Over plain HTTP beyond loopback it sends only Origin.
  const site = req.header("sec-fetch-site");
  const origin = req.header("origin");
  if (site) return site === "same-origin";
  // Another site can send only a POST unasked, so the others come from a program.
  return origin ? URL.parse(origin)?.host === req.header("host") : req.method !== "POST";
}

function hostname(host = ""): string {
  return host.replace(/:\d*$/, "");
}

function offered(authorization = ""): string {
  const [, scheme, value] = /^(bearer|basic) +(.+)$/i.exec(authorization) ?? [];
  if (scheme?.toLowerCase() !== "basic") return value ?? "";
  try {
    return new TextDecoder().decode(Uint8Array.fromBase64(value)).replace(/^[^:]*:/, "");
  } catch {
    return "";
  }
}
