/** The front page: counts, search and devices. */
import { html } from "hono/html";
import type { Config } from "../../config/config.ts";
import { byName, census, DOUBTS, total } from "../../fleet/census.ts";
import { cursorOf } from "../../fleet/find.ts";
import { filterFor } from "../../fleet/selection.ts";
import { isLoopback, publicUrl } from "../../lib/address.ts";
import { STATUS_NAMES } from "../../protocol/announcement.ts";
import { type DeviceView, viewsOf } from "../../fleet/view.ts";
import type { Filter } from "../../registry/store.ts";
import type { Context } from "../context.ts";
import { pagingOf, type Params, selectionOf } from "../query.ts";
import { recentActivity } from "./activity.ts";
import { badge, deviceState, link, type Markup, note, own, state, table, when } from "./layout.ts";
import type { View } from "./layout.ts";

const DEVICES_SHOWN = 25;

interface Page {
  devices: DeviceView[];
  /** On all pages together. */
  matching: number;
  previous?: string;
  next?: string;
}

export async function fleetView(params: Params, context: Context): Promise<View> {
  const selection = selectionOf(params);
  const { text } = selection;
  const page = await findPage(await filterFor(context, selection), params, context);
  const { byStatus, withProblems, ...doubts } = await census(context, { text });
  if (byStatus.size === 0 && !text) {
    return { title: "Devices", top: welcome(context.program, context.config.mqtt) };
  }
  const { q, status, problems, sort } = params;
  const filter = { q, status, problems, sort };
  const counts = {
    ...byName(byStatus),
    ...doubts,
    all: total(byStatus),
    problems: total(withProblems),
  };
  return {
    title: "Devices",
    top: tiles(counts, filter),
    form: search(filter),
    rest: list(page, filter),
    activity: await recentActivity(context),
    about: text,
  };
}

async function findPage(filter: Filter, params: Params, context: Context): Promise<Page> {
  const { store } = context;
  const paging = pagingOf({ ...params, sort: params.sort || "name" }, DEVICES_SHOWN);
  const { after, limit } = paging;
  const matching = total(await store.counts(filter));
  // The page before is the page after, in the opposite order.
  const back = !!params.back;
  const wanted = { ...filter, ...paging, descending: paging.descending !== back, limit: limit + 1 };
  const found = matching > 0 ? await store.find(wanted) : [];
  const places = back ? found.slice(0, limit).reverse() : found.slice(0, limit);
  const hasMore = found.length > limit;
  const hasPrevious = back ? hasMore : after !== undefined;
  const hasNext = back ? after !== undefined : hasMore;
  const first = places.at(0) ?? after;
  const last = places.at(-1) ?? after;
  return {
    devices: await Array.fromAsync(viewsOf(context, places)),
    matching,
    previous: hasPrevious && first ? cursorOf(first) : undefined,
    next: hasNext && last ? cursorOf(last) : undefined,
  };
}

function tiles(counts: Record<string, number>, filter: Params): Markup {
  const { q, sort, status, problems } = filter;
  const tile = (name: string, label: Markup | string, wanted: Params): Markup =>
    html`<a class="card" href="${link({ q, sort, ...wanted })}" ${
      link({ status, problems }) === link(wanted) && "aria-current=true"
    }><b>${counts[name].toLocaleString("en")}</b>${label}</a>`;
  const all = [
    tile("all", q ? "found in all" : "in all", {}),
    ...STATUS_NAMES.map((name) => tile(name, state(name), { status: name })),
    tile("problems", state("pending", "with problems"), { problems: "true" }),
  ];
  return html`<nav class="counts" aria-label="Filter by status">${all}</nav>${doubts(counts, q)}`;
}

const DOUBT_MEANS = {
  overdue: "past the timeout, but the worker could not listen for all of that time",
  unwatched: "without a timeout, so that falling silent goes unnoticed",
};

function doubts(counts: Record<string, number>, q: string | undefined): Markup[] {
  return DOUBTS.filter((doubt) => counts[doubt] > 0).map((doubt) => {
    const label = `${counts[doubt].toLocaleString("en")} ${doubt}`;
    const devices = html`<a href="${link({ q, status: doubt })}">${label}</a>`;
    return html`<p class="muted">${devices}: counted as ok, though ${DOUBT_MEANS[doubt]}.</p>`;
  });
}

function search({ q, ...kept }: Params): Markup {
  const hidden = Object.entries(kept).filter(([, value]) => value)
    .map(([name, value]) => html`<input type="hidden" name="${name}" value="${value}">`);
  return html`
    <form role="search">
      <input class="card" type="search" name="q" value="${q}" aria-label="Search devices"
        placeholder="Name, location, sensor, MAC or id">${hidden}
      <button class="card">Search</button>
    </form>
  `;
}

function list({ devices, matching, previous, next }: Page, filter: Params): Markup {
  const sort = filter.sort || "name";
  const by = (label: string, first: string, second: string): Markup => {
    const direction = sort.startsWith("-") ? " ↓" : " ↑";
    const arrow = sort === first || sort === second ? direction : "";
    return html`<a href="${
      link({ ...filter, sort: sort === first ? second : first })
    }">${label}${arrow}</a>`;
  };
  const name = by("Device", "name", "-name");
  const seen = by("Last seen", "-last_seen", "last_seen");
  const headings = [name, "Status", seen, "Location", "MAC", "Components"];
  const to = (label: string, after?: string, back?: string): Markup =>
    html`<span>${after && html`<a href="${link({ ...filter, after, back })}">${label}</a>`}</span>`;
  const total = html`<span class="muted">${devices.length} of ${
    matching.toLocaleString("en")
  }</span>`;
  const rows = matching > 0 ? table(headings, devices.map(row)) : note("No device matches.");
  return html`
    <section class="devices">${rows}</section>
    <nav class="pager" aria-label="Pages">
        ${to("← Previous page", previous, "1")}${matching > 0 && total}${to(
          "Next page →",
          next,
        )}</nav>
  `;
}

function row(device: DeviceView): Markup {
  const count = (n: number, kind: string): string => `${n}\u00a0${kind}${n === 1 ? "" : "s"}`;
  const { sensors, actors } = device;
  const components = `${count(sensors.length, "sensor")}, ${count(actors.length, "actor")}`;
  return html`
    <tr>
      <td><a href="${link({ device: device.id })}">${own(device.name || device.id)}</a>${device
        .problems.map(badge)}</td>
      <td>${deviceState(device)}</td>
      <td>${when(device.last_seen)}</td>
      <td class="muted">${device.location && own(device.location)}</td>
      <td class="muted wide"><code class="mac">${device.mac_address}</code></td>
      <td class="muted wide">${components}</td>
    </tr>
  `;
}

function welcome(program: string, mqtt: Config["mqtt"]): Markup {
  const broker = mqtt.url ? publicUrl(mqtt.url) : `port ${mqtt.listen.port} of this machine`;
  const unreachable = !mqtt.url && isLoopback(mqtt.listen.host) &&
    html`They cannot reach it until <code>MQTT_LISTEN</code> is set beyond loopback.`;
  return html`
    <section class="card padded">
      <h1>No devices yet</h1>
      <p>Send a simulated one:</p>
      <pre>${program} announce</pre>
      <p>Real devices publish to <code>${mqtt.topic}</code> at ${broker}. ${unreachable}</p>
      <p>To test a message before you flash it:</p>
      <pre>${program} check announcement.json</pre>
    </section>
  `;
}
