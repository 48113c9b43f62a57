/** One device: its details, components and history. */
import { html } from "hono/html";
import { codeName, type Component, DATA_TYPE } from "../../protocol/announcement.ts";
import { describeChange, describeDoubt, describeTimeout } from "../../fleet/wording.ts";
import type { DeviceView, HistoryView } from "../../fleet/view.ts";
import type { Problem } from "../../registry/records.ts";
import { badge, deviceState, type Markup, note, own, state, table, when } from "./layout.ts";

const CHANGES_SHOWN = 30;

export function facts(device: DeviceView): Markup {
  return html`
    <p><a href="./">← All devices</a></p>
    <section class="card padded">
      <h1>${own(device.name)}</h1>
      ${device.description && html`<p class="muted">${own(device.description)}</p>`}
      <dl>
        <dt>Status</dt><dd>${deviceState(device)} <span class="muted">${describeDoubt(
          device,
        )}</span></dd>
        <dt>Last seen</dt><dd>${when(device.last_seen)}</dd>
        <dt>Lost after</dt><dd>${describeTimeout(device)}</dd>
        <dt>First seen</dt><dd>${when(device.first_seen)}</dd>
        <dt>Location</dt><dd>${own(device.location || "–")}</dd>
        ${device.pinned.length > 0 && html`
          <dt>Pinned</dt>
          <dd>${device.pinned.join(", ")}</dd>
        `}
        <dt>MAC</dt><dd><code>${device.mac_address ?? "–"}</code></dd>
        <dt>Id</dt><dd><code>${device.id}</code></dd>
      </dl>
    </section>
    ${device.problems.length > 0 && html`
      <h2>Problems</h2>
      <ol class="card">${device.problems.map(problem)}</ol>
    `}
  `;
}

export function contents(device: DeviceView, history: HistoryView[]): Markup {
  return html`
    <h2>Sensors</h2>${components(device.sensors)}
    <h2>Actors</h2>${components(device.actors)}
    <h2>History</h2>
    ${history.length > 0
      ? html`<ol class="card">${history.map(entry)}</ol>`
      : note("No changes recorded.")}
  `;
}

function problem(one: Problem): Markup {
  return html`<li>${badge(one)} ${own(one.message)}</li>`;
}

function components(list: Component[]): Markup {
  if (list.length === 0) return note("None.");
  const headings = ["Name", "Type", "Data", "Id"];
  const rows = list.map(({ id, name, type, data_type_id }) =>
    html`
      <tr>
        <td>${own(name)}</td>
        <td>${own(type)}</td>
        <td>${codeName(DATA_TYPE, data_type_id)}</td>
        <td class="muted"><code>${id}</code></td>
      </tr>
    `
  );
  return html`<div class="components">${table(headings, rows)}</div>`;
}

function entry({ type, time, changes }: HistoryView): Markup {
  const lines = changes.slice(0, CHANGES_SHOWN).map(describeChange);
  if (changes.length > CHANGES_SHOWN) lines.push(`and ${changes.length - CHANGES_SHOWN} more`);
  return html`<li>
    <b>${state(type)}</b>${when(time)}
    <ul>${lines.map((line) => html`<li>${own(line)}</li>`)}</ul>
  </li>`;
}
