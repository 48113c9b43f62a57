/** The routes on devices, and the page's form, which shares their work. */
import { getLogger } from "@logtape/logtape";
import { type Context as Exchange, Hono } from "hono";
import { flag } from "../config/values.ts";
import { editDevice, type Edited } from "../fleet/admin.ts";
import { csvLines } from "../fleet/csv.ts";
import { parseEdit } from "../fleet/edit.ts";
import { cursorOf } from "../fleet/cursor.ts";
import { resolveId } from "../fleet/find.ts";
import { forgetOne, HasReadings } from "../fleet/forget.ts";
import { replaceBoard } from "../fleet/replace.ts";
import { filterFor, ranked } from "../fleet/selection.ts";
import { type DeviceView, findDevice, findHistory, viewsOf } from "../fleet/view.ts";
import { expected } from "../lib/errors.ts";
import { refuse } from "./access.ts";
import { bodyText } from "./body.ts";
import type { Context } from "./context.ts";
import { explained } from "./errors.ts";
import { listing, streamed } from "./listing.ts";
import { changesIn, originalOf } from "./page/form_data.ts";
import { link, listParams } from "./page/layout.ts";
import { statusPage } from "./page/route.ts";
import { pagingOf, param, paramsOf, selectionOf } from "./query.ts";

const log = getLogger("discovery");

export function deviceRoutes(context: Context): Hono {
  const app = new Hono();
  app.get("/devices", (c) => list(c, context));
  app.get("/devices/:id", async (c) => c.json(await known(context, c.req.param("id"))));
  app.get("/devices/:id/history", async (c) => {
    const { id } = await known(context, c.req.param("id"));
    return c.json({ history: (await findHistory(context.store, id)).history });
  });
  app.patch("/devices/:id", async (c) => {
    const fields = jsonOrNothing(await bodyText(c, "json"));
    const { details } = await edit(context, c.req.param("id"), fields);
    return c.json(await known(context, details.id));
  });
  app.delete("/devices/:id", async (c) => {
    const withReadings = param(paramsOf(c), "with_readings", flag) ?? false;
    const isDone = await forget(context, c.req.param("id"), withReadings, "Add with_readings=true");
    return isDone ? c.body(null, 204) : refuse(404, "no such device");
  });
  app.post("/", (c) => submit(c, context));
  return app;
}

function jsonOrNothing(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

async function list(c: Exchange, context: Context): Promise<Response> {
  const params = paramsOf(c);
  const format = param(
    params,
    "format",
    (text) => /^(csv|json)$/.test(text) ? text : expected("json or csv"),
  );
  const { limit, ...paging } = pagingOf(params, 100);
  const query = await ranked(context, {
    ...await filterFor(context, selectionOf(params)),
    ...paging,
  });
  if (format === "csv") {
    // A CSV has no place for a cursor, so it has all the devices unless a limit is given.
    const positions = await context.store.find({
      ...query,
      limit: params.limit ? limit : undefined,
    });
    c.header("Content-Disposition", 'attachment; filename="devices.csv"');
    return streamed(c, "text/csv; charset=utf-8", csvLines(viewsOf(context, positions)));
  }
  const positions = await context.store.find({ ...query, limit: limit + 1 });
  const next = positions.length > limit ? cursorOf(positions[limit - 1]) : undefined;
  return listing(c, "devices", viewsOf(context, positions.slice(0, limit)), next);
}

async function known(context: Context, typed: string): Promise<DeviceView> {
  return await findDevice(context, await resolveId(context.store, typed)) ??
    refuse(404, "no such device");
}

async function edit(context: Context, typed: string, fields: unknown): Promise<Edited> {
  const changes = parseEdit(fields);
  const id = await resolveId(context.store, typed);
  const edited = id === undefined ? undefined : await editDevice(context, id, changes);
  if (!edited) refuse(404, "no such device");
  if (edited.changed) {
    const what = Object.keys(changes).join(", ");
    log.info('changed over HTTP: {what} of "{name}" ({id})', {
      what,
      name: edited.details.name,
      id,
    });
  }
  return edited;
}

/** False if there is no such device. `cure` is how to ask for `withReadings`. */
async function forget(
  { store }: Context,
  typed: string,
  withReadings: boolean,
  cure: string,
): Promise<boolean> {
  const id = await resolveId(store, typed);
  const isDone = id && await forgetOne(store, id, { withReadings }).catch((error) => {
    if (error instanceof HasReadings) refuse(409, `${error.message}. ${cure} if you mean that`);
    throw error;
  });
  if (isDone) log.info("forgot {id} over HTTP", { id });
  return !!isDone;
}

async function submit(c: Exchange, context: Context): Promise<Response> {
  const posted = new URLSearchParams(await bodyText(c, "form"));
  const params = paramsOf(c);
  const typed = params.device ?? "";
  const goOn = (words: string, device?: string): Response =>
    c.redirect(
      link({ device, ...listParams(params), done: context.confirmations.add(words) }),
      303,
    );
  try {
    if (posted.get("forget") === "yes") {
      // After a double tap, the first has done it.
      await forget(context, typed, posted.has("with_readings"), "Tick the box");
      const name = posted.get(originalOf("name"));
      return goOn(`${name ? `"${name}"` : "The device"} is forgotten.`);
    }
    const spare = posted.get("replace");
    if (spare !== null) {
      const [{ id, name }, { id: newId }] = [
        await known(context, typed),
        await known(context, spare),
      ];
      await replaceBoard(context, id, newId);
      log.info("replaced {id} by {new_id} over HTTP", { id, new_id: newId });
      return goOn(
        `This board is now "${name}". The old one is disabled, and keeps its history.`,
        newId,
      );
    }
    if (posted.has("forget")) return await statusPage(c, context, { posted });
    const { details, changed } = await edit(context, typed, changesIn(posted));
    return goOn(changed ? "Saved." : "Nothing was changed.", details.id);
  } catch (error) {
    if (!c.req.header("accept")?.includes("text/html")) throw error;
    return await statusPage(c, context, { posted, failure: explained(error) });
  }
}
