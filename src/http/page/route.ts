/** The status page: the fleet, or with `?device=ID` one device. */
import type { Context as Exchange } from "hono";
import { html } from "hono/html";
import { byName, census, total } from "../../fleet/census.ts";
import { filterFor, type Selection } from "../../fleet/selection.ts";
import { formatDuration } from "../../lib/duration.ts";
import { messageOf } from "../../lib/errors.ts";
import { printable } from "../../lib/printable.ts";
import { Ambiguous, cursorOf, resolveId } from "../../fleet/find.ts";
import { findDevice, findHistory, viewsOf } from "../../fleet/view.ts";
import type { Context } from "../context.ts";
import { type Paging, pagingOf, type Params, selectionOf } from "../query.ts";
import { contents, facts } from "./device.ts";
import { list, rejections, search, tiles, welcome } from "./fleet.ts";
import { confirmation, forms } from "./forms.ts";
import { alert, layout, live, type Markup, note, state } from "./layout.ts";

const DEVICES_SHOWN = 25;
const REJECTIONS_SHOWN = 10;
/** A storm of devices is stored sooner than this. */
const DELAY_TO_SHOW_MS = 5000;

interface View {
  title: string;
  top: Markup;
  form?: Markup;
  rest?: Markup;
  /** Narrows the rejections. */
  about?: string;
  status?: 404 | 409 | 503;
}

/** Still shows the worker's state and the rejections when the database is down. */
export async function statusPage(c: Exchange, context: Context): Promise<Response> {
  const { health, reporter: { metrics } } = context;
  const params: Params = c.req.query();
  const selection = selectionOf(params);
  const paging = pagingOf({ ...params, sort: params.sort || "name" }, DEVICES_SHOWN);
  const down = await health.down();
  const unreadable = (error: unknown): View => ({
    title: "Devices not shown",
    top: note(`The devices cannot be shown: ${printable(messageOf(error))}.`),
    status: error instanceof Ambiguous ? 409 : 503,
  });
  const { title, top, form, rest, about, status } = down.includes("database")
    ? unreadable("the database is down")
    : await (params.device
      ? deviceView(params.device, params, context)
      : fleetView(selection, paging, params, context))
      .catch(unreadable);

  const names = { broker: "Broker", database: "Database" };
  const states = (["broker", "database"] as const).map((part) =>
    down.includes(part) ? state("lost", `${names[part]} down`) : state("ok", `${names[part]} up`)
  );
  const { rejected } = metrics.messages;
  if (rejected > 0) {
    states.unshift(html`<a href="./#rejections">${rejected.toLocaleString("en")} rejected</a>`);
  }
  const alerts = [
    ...down.map((p) => alert(`${names[p]} down.`, health[p].cause ?? "It has not answered yet.")),
    delayAlert(context),
    ...health.warnings.map((warning) => alert("Warning.", warning)),
  ];
  const parts = [html`${alerts}${top}`, form, rest, recentRejections(context, about)];
  return c.html(layout(title, states, live(parts)), status);
}

function delayAlert({ intake }: Context): Markup | undefined {
  const { ms, cause } = intake.delay;
  if (ms < DELAY_TO_SHOW_MS) return undefined;
  return alert(
    "Announcements are delayed.",
    `One has waited ${formatDuration(ms)} for the database${cause ? `: ${cause}` : ""}. ` +
      "Others may be stuck behind it, and silent devices may be marked lost late.",
  );
}

/** The latest, narrowed to a device's MAC or to a search. */
function recentRejections({ reporter }: Context, text = ""): Markup {
  const matching = reporter.rejections.newestFirst(true).filter((rejection) =>
    `${rejection.mac_address}\n${rejection.payload_start}`.toLowerCase().includes(text)
  );
  const none = `None${text && ` for ${printable(text)}`} since the worker started.`;
  return rejections(matching.slice(0, REJECTIONS_SHOWN), none);
}

async function fleetView(
  selection: Selection,
  paging: Paging,
  params: Params,
  context: Context,
): Promise<View> {
  const { store, config: { mqtt }, program } = context;
  const { text } = selection;
  const { after, limit } = paging;
  const { byStatus: all, withProblems: troubled, ...doubts } = await census(context, { text });
  if (all.size === 0 && !text) return { title: "Devices", top: welcome(program, mqtt) };
  const conditions = await filterFor(context, selection);
  const query = { ...conditions, ...paging };
  const matching = total(await store.counts(conditions));

  // The page before is the page after, in the opposite order.
  const back = !!params.back;
  const wanted = { ...query, descending: query.descending !== back, limit: limit + 1 };
  const found = matching > 0 ? await store.find(wanted) : [];
  const places = back ? found.slice(0, limit).reverse() : found.slice(0, limit);
  const hasMore = found.length > limit;
  const hasPrevious = back ? hasMore : after !== undefined;
  const hasNext = back ? after !== undefined : hasMore;
  const first = places.at(0) ?? after;
  const last = places.at(-1) ?? after;
  const page = {
    devices: await Array.fromAsync(viewsOf(context, places)),
    matching,
    previous: hasPrevious && first ? cursorOf(first) : undefined,
    next: hasNext && last ? cursorOf(last) : undefined,
  };
  const filter = {
    q: params.q,
    status: params.status,
    problems: params.problems,
    sort: params.sort,
  };
  const top = tiles(
    { ...byName(all), ...doubts, all: total(all), problems: total(troubled) },
    filter,
  );
  return { title: "Devices", top, form: search(filter), rest: list(page, filter), about: text };
}

async function deviceView(typed: string, params: Params, context: Context): Promise<View> {
  const { store, config: { http, keepDisabled } } = context;
  const device = await findDevice(context, await resolveId(store, typed));
  if (!device) return { title: "No such device", top: note("No such device."), status: 404 };
  const form = params.forget ? confirmation(device) : forms(device, keepDisabled);
  return {
    title: device.name,
    top: facts(device),
    form: http.adminToken ? form : undefined,
    rest: contents(device, await findHistory(store, device.id)),
    about: device.mac_address ?? device.id,
  };
}
