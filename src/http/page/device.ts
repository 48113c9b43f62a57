/** One device: its details, components and history. */
import { html } from "hono/html";
import { resolveId } from "../../fleet/find.ts";
import {
  type DeviceView,
  findDevice,
  findHistory,
  type HistoryView,
  viewsOf,
} from "../../fleet/view.ts";
import {
  describeDoubt,
  describePins,
  describeTimeout,
  UNSTEADY_MEANS,
} from "../../fleet/wording.ts";
import { describeOffTimes } from "../../fleet/off_wording.ts";
import { systemClock, type WallTime } from "../../lib/clock.ts";
import type { LostAfter } from "../../liveness/deadline.ts";
import { codeName, type Component, DATA_TYPE } from "../../protocol/announcement.ts";
import { latestLoss, type Problem } from "../../registry/records.ts";
import type { Context } from "../context.ts";
import type { Params } from "../query.ts";
import { deviceHistory } from "./activity.ts";
import { confirmation, editForm, noForm, replaceForm } from "./forms.ts";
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
  type Visit,
} from "./layout.ts";
import { weekInFull, weeksOf } from "./strip.ts";

const SPARES_OFFERED = 50;

export async function deviceView(typed: string, visit: Visit, context: Context): Promise<View> {
  const { store, lostAfter } = context;
  const { params, unsaved } = visit;
  const device = await findDevice(context, await resolveId(store, typed));
  if (!device) {
    const top = html`${wayBack(params)}<h1>No such device</h1>${
      note("It may have been forgotten. If so, it returns when it announces itself again.")
    }`;
    return { title: "No such device", top, status: 404 };
  }
  const { id } = device;
  const loss = device.status === "lost" &&
    latestLoss((await store.history([id], "of status")).get(id));
  const card = facts(device, loss ? loss.time : undefined, params, lostAfter);
  return {
    title: device.name,
    top: html`${wayBack(params)}${card}${weekInFull((await weeksOf(context, [device])).get(id))}`,
    form: await formFor(device, visit, context),
    status: unsaved?.failure?.status,
    rest: contents(device, await findHistory(store, id)),
    about: [device.mac_address ?? id],
  };
}

async function formFor(device: DeviceView, visit: Visit, context: Context): Promise<Markup> {
  const { config } = context;
  const { params, mayChange, unsaved, done } = visit;
  if (!mayChange) return noForm(params, !!config.http.adminToken);
  const asksToForget = unsaved?.posted.has("forget") && unsaved.posted.get("forget") !== "no";
  if (unsaved && asksToForget) return confirmation(device, params, unsaved);
  const form = editForm({ device, params, unsaved }, config.keepDisabled, done);
  if (device.status !== "lost") return form;
  return html`${form}${replaceForm(params, await sparesFor(device, context))}`;
}

async function sparesFor({ id }: DeviceView, context: Context): Promise<DeviceView[]> {
  const newest = await context.store.find({
    sort: "first_seen",
    descending: true,
    limit: SPARES_OFFERED,
  });
  const views = await Array.fromAsync(viewsOf(context, newest));
  return views.filter((one) => one.id !== id && one.first_seen !== null);
}

function wayBack(params: Params): Markup {
  return html`<p><a href="${link(listParams(params))}">← All devices</a></p>`;
}

function inLines(text: string): Markup[] {
  return text.split(/\r\n?|\n/).map((line, i) => html`${i > 0 && html`<br>`}${own(line)}`);
}

function facts(
  device: DeviceView,
  lostAt: WallTime | undefined,
  params: Params,
  setting: LostAfter,
): Markup {
  return html`
    <section class="card padded">
      <h1>${own(device.name)}</h1>
      ${device.description && html`<p class="muted">${inLines(device.description)}</p>`}
      <dl>
        <dt>Status</dt><dd>${deviceState(device)} <span class="muted">${describeDoubt(
          device,
          setting,
        )}</span></dd>
        ${lostAt !== undefined && html`
          <dt>Lost since</dt>
          <dd>${clockTime(new Date(lostAt).toISOString())}</dd>
        `}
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
        <dt>Location</dt><dd>${locationLink(device.location, listParams(params))}</dd>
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

function contents(
  device: DeviceView,
  { history, isCut }: { history: HistoryView[]; isCut: boolean },
): Markup {
  const all = html`<a href="${link({ history: "all", device: device.id })}">All of its history</a>`;
  return html`
    <h2>Sensors</h2>${components(device.sensors)}
    <h2>Actors</h2>${components(device.actors)}
    <h2>History</h2>
    ${deviceHistory(history)}
    ${isCut && html`<p class="muted">These are the latest ${history.length} entries. ${all}</p>`}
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
