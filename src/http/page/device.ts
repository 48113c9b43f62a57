/** One device: its details, components and history. */
import { html } from "hono/html";
import { resolveId } from "../../fleet/find.ts";
import { type DeviceView, findDevice, findHistory, type HistoryView } from "../../fleet/view.ts";
import {
  describeDoubt,
  describePins,
  describeTimeout,
  UNSTEADY_MEANS,
} from "../../fleet/wording.ts";
import { describeOffTimes } from "../../fleet/off_wording.ts";
import { systemClock } from "../../lib/clock.ts";
import type { LostAfter } from "../../liveness/deadline.ts";
import { codeName, type Component, DATA_TYPE } from "../../protocol/announcement.ts";
import type { Problem } from "../../registry/records.ts";
import type { Context } from "../context.ts";
import type { Params } from "../query.ts";
import { deviceHistory } from "./activity.ts";
import type { Unsaved } from "./form_data.ts";
import { confirmation, editForm, noForm } from "./forms.ts";
import {
  badge,
  clockTime,
  deviceState,
  lastSeen,
  link,
  listParams,
  locationLink,
  type Markup,
  note,
  own,
  table,
  type View,
} from "./layout.ts";
import { weekInFull, weeksOf } from "./strip.ts";

export async function deviceView(
  typed: string,
  params: Params,
  context: Context,
  unsaved?: Unsaved,
): Promise<View> {
  const { store, config: { http, keepDisabled } } = context;
  const device = await findDevice(context, await resolveId(store, typed));
  if (!device) return { title: "No such device", top: html`<h1>No such device</h1>`, status: 404 };
  const form = params.forget || unsaved?.posted.has("forget")
    ? confirmation(device, params, unsaved)
    : editForm(device, params, keepDisabled, unsaved);
  return {
    title: device.name,
    top: html`${facts(device, params, context.lostAfter)}${
      weekInFull((await weeksOf(context, [device])).get(device.id))
    }`,
    form: http.adminToken ? form : noForm(),
    status: unsaved?.status,
    rest: contents(device, await findHistory(store, device.id)),
    about: device.mac_address ?? device.id,
  };
}

function facts(device: DeviceView, params: Params, setting: LostAfter): Markup {
  return html`
    <p><a href="${link(listParams(params))}">← All devices</a></p>
    <section class="card padded">
      <h1>${own(device.name)}</h1>
      ${device.description && html`<p class="muted">${own(device.description)}</p>`}
      <dl>
        <dt>Status</dt><dd>${deviceState(device)} <span class="muted">${describeDoubt(
          device,
          setting,
        )}</span></dd>
        <dt>Last seen</dt><dd>${lastSeen(device, clockTime)}</dd>
        <dt>Lost after</dt><dd>${describeTimeout(device)}</dd>
        ${device.off && html`
          <dt>Off-times</dt>
          <dd>${device.off} <p class="muted">${describeOffTimes(
            device,
            systemClock.wall(),
          )}</p></dd>
        `}
        ${device.unsteady && html`
          <dt>Unsteady</dt>
          <dd>${UNSTEADY_MEANS}</dd>
        `}
        ${device.muted_until && html`
          <dt>Muted until</dt>
          <dd>${clockTime(device.muted_until)}</dd>
        `}
        <dt>First seen</dt><dd>${clockTime(device.first_seen)}</dd>
        <dt>Location</dt><dd>${device.location ? locationLink(device.location) : "–"}</dd>
        ${device.pinned.length > 0 && html`
          <dt>Pinned</dt>
          <dd>${own(describePins(device))}</dd>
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

function contents(device: DeviceView, history: HistoryView[]): Markup {
  return html`
    <h2>Sensors</h2>${components(device.sensors)}
    <h2>Actors</h2>${components(device.actors)}
    <h2>History</h2>
    ${deviceHistory(history)}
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
