/** The front page's parts: counts, search, devices and rejections. */
import { html } from "hono/html";
import type { Config } from "../../config/config.ts";
import { DOUBTS } from "../../fleet/census.ts";
import { isLoopback, publicUrl } from "../../lib/address.ts";
import { STATUS_NAMES } from "../../protocol/announcement.ts";
import type { Rejection } from "../../report/rejections.ts";
import type { DeviceView } from "../../fleet/view.ts";
import type { Params } from "../query.ts";
import { badge, deviceState, link, type Markup, note, own, state, table, when } from "./layout.ts";

interface Page {
  devices: DeviceView[];
  /** On all pages together. */
  matching: number;
  previous?: string;
  next?: string;
}

export function tiles(counts: Record<string, number>, filter: Params): Markup {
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

export function search({ q, ...kept }: Params): Markup {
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

export function list({ devices, matching, previous, next }: Page, filter: Params): Markup {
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

export function welcome(program: string, mqtt: Config["mqtt"]): Markup {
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

export function rejections(all: Rejection[], none: string): Markup {
  const items = all.map(({ time, mac_address, reasons, payload_bytes, payload_start, count }) =>
    html`<li>
      <code><b>${mac_address ?? "unknown MAC"}</b></code>${when(time)}
      ${count > 1 && html`<span class="badge">${count.toLocaleString("en")} times</span>`}
      <ul>${reasons.map((reason) => html`<li>${own(reason)}</li>`)}</ul>
      <details>
        <summary>Start of the payload (${payload_bytes} bytes in all)</summary>
        <pre>${own(payload_start)}</pre>
      </details>
    </li>`
  );
  const list = all.length > 0 ? html`<ol class="card">${items}</ol>` : note(none);
  return html`<h2 id="rejections">Recent rejections</h2>${list}`;
}
