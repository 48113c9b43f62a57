/** The routes. */
import { Hono } from "hono";
import { byName, type Census, census } from "../fleet/census.ts";
import { cursorOf, parseLocationCursor } from "../fleet/cursor.ts";
import { eventPage } from "../fleet/events.ts";
import { locationPage } from "../fleet/locations.ts";
import { within } from "../lib/time.ts";
import { fingerprint } from "../notify/webhook.ts";
import { QUICK_MS } from "../report/health.ts";
import { guard, isLook, refuse } from "./access.ts";
import { Confirmations } from "./confirmations.ts";
import type { Context } from "./context.ts";
import { deviceRoutes } from "./devices.ts";
import { explained } from "./errors.ts";
import { listing } from "./listing.ts";
import { CONTENT_SECURITY_POLICY, errorPage } from "./page/layout.ts";
import { statusPage } from "./page/route.ts";
import { eventQueryOf, limitOf, param, paramsOf } from "./query.ts";

/** The methods besides GET and HEAD that a path has, once HTTP_ADMIN_TOKEN is set. */
function changingMethods(path: string): string[] {
  if (path === "/") return ["POST"];
  return /^\/devices\/[^/]+\/?$/.test(path) ? ["PATCH", "DELETE"] : [];
}

export function createApp(parts: Omit<Context, "confirmations">): Hono {
  const context = { ...parts, confirmations: new Confirmations() };
  const { config, health, intake, reporter } = context;
  const app = new Hono({ strict: false });

  app.use(async (c, next) => {
    c.header("Content-Security-Policy", CONTENT_SECURITY_POLICY);
    c.header("X-Content-Type-Options", "nosniff");
    c.header("Cache-Control", "no-store");
    if (isLook(c)) return await next();
    const changes = changingMethods(c.req.path);
    const allowed = ["GET", "HEAD", ...config.http.adminToken ? changes : []];
    if (allowed.includes(c.req.method)) return await next();
    c.header("Allow", allowed.join(", "));
    const cure = changes.includes(c.req.method) ? "; set HTTP_ADMIN_TOKEN to allow changes" : "";
    refuse(405, `only ${allowed.join(", ")} are served here${cure}`);
  });

  app.get("/healthz", (c) => c.json({ ok: true }));
  app.get("/readyz", async (c) => {
    const down = await health.down();
    const asked = c.req.query("receiver");
    const receiver = config.notify && fingerprint(config.notify.url);
    const notifies = asked === undefined ? undefined : asked === receiver;
    // The route is open, so only one who knows the address learns what came of it.
    const knowsMonitor = config.ping && c.req.query("monitor") === fingerprint(config.ping.url);
    const { failure, withheld } = context.pinger ?? {};
    const pings = knowsMonitor ? { failure, withheld } : undefined;
    return c.json(
      { ready: down.length === 0, down, notifies, pings },
      down.length === 0 ? 200 : 503,
    );
  });

  // Shared, because the route is open and a count reads the whole table.
  let counting: Promise<Census> | undefined;
  app.get("/metrics", async (c) => {
    const { broker, database } = health;
    if (database.up) {
      counting ??= census(context).finally(() => {
        counting = undefined;
      });
    }
    const counted = counting && await within(QUICK_MS, counting).catch(() => undefined);
    const notifyFails = context.notifier?.failure !== undefined;
    const gauged = { intake, broker, database, census: counted, notifyFails };
    return c.body(reporter.metrics.render(gauged), 200, {
      "Content-Type": "text/plain; version=0.0.4; charset=utf-8",
    });
  });

  app.use(guard(config.http));
  app.get("/", (c) => statusPage(c, context));
  app.route("/", deviceRoutes(context));
  app.get("/history", async (c) => {
    const { events, next } = await eventPage(context.store, eventQueryOf(paramsOf(c), 100));
    return listing(c, "history", events, next && cursorOf(next));
  });
  app.get("/locations", async (c) => {
    const params = paramsOf(c);
    const after = param(params, "after", parseLocationCursor);
    const page = await locationPage(context, limitOf(params, 100), after);
    const locations = page.locations.map(({ location, counts, expected }) => ({
      location,
      counts: byName(counts),
      expected,
    }));
    return c.json({ locations, next: page.next ?? null });
  });
  app.get("/rejections", (c) => c.json({ rejections: reporter.rejections.newestFirst() }));

  app.notFound(() => refuse(404, "no such route"));
  app.onError((error, c) => {
    const { status, message } = explained(error);
    if (!c.req.header("accept")?.includes("text/html")) return c.json({ error: message }, status);
    return c.html(errorPage(status, message), status);
  });
  return app;
}
