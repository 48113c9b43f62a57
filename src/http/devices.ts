/** The routes on devices, and the page's forms, which share their work. */
import { getLogger } from "@logtape/logtape";
import { Hono } from "hono";
import { editDevice, forgetOne } from "../fleet/admin.ts";
import { parseEdit } from "../fleet/edit.ts";
import { cursorOf, resolveId } from "../fleet/find.ts";
import { filterFor } from "../fleet/selection.ts";
import { type DeviceView, findDevice, findHistory, viewsOf } from "../fleet/view.ts";
import { refuse } from "./access.ts";
import type { Context } from "./context.ts";
import { listing } from "./listing.ts";
import { link } from "./page/layout.ts";
import { pagingOf, selectionOf } from "./query.ts";

const log = getLogger("discovery");

async function known(context: Context, typed = ""): Promise<DeviceView> {
  return await findDevice(context, await resolveId(context.store, typed)) ??
    refuse(404, "no such device");
}

export function deviceRoutes(context: Context): Hono {
  const { store } = context;
  const edit = async (typed: string | undefined, fields: unknown): Promise<string> => {
    const changes = parseEdit(fields);
    const id = await resolveId(store, typed ?? "");
    const edited = id === undefined ? undefined : await editDevice(context, id, changes);
    const { details, changed } = edited ?? refuse(404, "no such device");
    if (changed) {
      const what = Object.keys(changes).join(", ");
      log.info('changed over HTTP: {what} of "{name}" ({id})', { what, name: details.name, id });
    }
    return details.id;
  };
  const forget = async (typed = ""): Promise<void> => {
    const id = await resolveId(store, typed);
    if (!id || !await forgetOne(store, id)) refuse(404, "no such device");
    log.info("forgot {id} over HTTP", { id });
  };

  const app = new Hono();
  app.get("/devices", async (c) => {
    const { limit, ...paging } = pagingOf(c.req.query(), 100);
    const filter = await filterFor(context, selectionOf(c.req.query()));
    const places = await store.find({ ...filter, ...paging, limit: limit + 1 });
    const next = places.length > limit ? cursorOf(places[limit - 1]) : undefined;
    return listing(c, "devices", viewsOf(context, places.slice(0, limit)), next);
  });
  app.get("/devices/:id", async (c) => c.json(await known(context, c.req.param("id"))));
  app.get("/devices/:id/history", async (c) => {
    const { id } = await known(context, c.req.param("id"));
    return c.json({ history: await findHistory(store, id) });
  });
  app.patch("/devices/:id", async (c) => {
    const fields = await c.req.json().catch(() => undefined);
    return c.json(await known(context, await edit(c.req.param("id"), fields)));
  });
  app.delete("/devices/:id", (c) => forget(c.req.param("id")).then(() => c.body(null, 204)));
  app.post("/", async (c) => {
    const { reset, disabled, ...fields } = Object.fromEntries(
      new URLSearchParams(await c.req.text()),
    );
    const typed = c.req.query("device");
    if (fields.forget) return forget(typed).then(() => c.redirect("./", 303));
    const more = {
      ...reset && { [reset]: null },
      ...disabled && { disabled: disabled === "true" },
    };
    return c.redirect(link({ device: await edit(typed, { ...fields, ...more }) }), 303);
  });
  return app;
}
