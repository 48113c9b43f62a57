/** History on the page: a device's, the fleet's latest, and all of the fleet's. */
import { html } from "hono/html";
import { cursorOf } from "../../fleet/cursor.ts";
import { eventPage, type EventView, recentEvents, suffixesIn } from "../../fleet/events.ts";
import type { HistoryView } from "../../fleet/view.ts";
import { describeChanges, hasDetails } from "../../fleet/wording.ts";
import { EVENT_TYPES, HISTORY_LENGTH } from "../../registry/records.ts";
import type { Context } from "../context.ts";
import { eventQueryOf, type Params } from "../query.ts";
import { clockTime, link, type Markup, note, own, state, type View } from "./layout.ts";

const EVENTS_SHOWN = { recent: 5, onAPage: 50 };
const CHANGES_SHOWN = { ofOneDevice: 30, amongOthers: 3 };

type Listed = EventView & { times?: number };

function lines(changes: string[]): Markup {
  return html`<ul>${changes.map((line) => html`<li>${own(line)}</li>`)}</ul>`;
}

function kindOf({ type, changes: [change] }: Pick<HistoryView, "type" | "changes">): Markup {
  if (change?.did_not_wake) return state("lost", "did not wake");
  return change?.expected ? state("expected", "lost, as expected") : state(type);
}

export function deviceHistory(history: HistoryView[]): Markup {
  const items = history.map(({ type, time, changes }) =>
    html`<li><b>${kindOf({ type, changes })}</b> ${clockTime(time)}${
      lines(describeChanges({ changes, time }, CHANGES_SHOWN.ofOneDevice))
    }</li>`
  );
  return items.length > 0 ? html`<ol class="card">${items}</ol>` : note("No changes recorded.");
}

function event(one: Listed, suffix: string): Markup {
  const { time, changes, device_id, name, location, times = 1 } = one;
  const details = hasDetails(one) && !changes[0]?.did_not_wake &&
    lines(describeChanges({ changes, time }, CHANGES_SHOWN.amongOthers));
  return html`<li class="event">
    <span>${kindOf(one)}</span>
    <span><a href="${link({ device: device_id })}">${own(name || device_id)}${suffix}</a>
      ${location && html`<span class="muted">(${own(location)})</span>`}
      ${times > 1 && html`<span class="badge">${times} times</span>`}</span>
    <span>${clockTime(time)}</span>${details}
  </li>`;
}

async function events({ store }: Context, all: Listed[]): Promise<Markup> {
  const suffix = await suffixesIn(store, all);
  const items = all.map((one) => event(one, suffix(one)));
  return items.length > 0 ? html`<ol class="card">${items}</ol>` : note("No events.");
}

export async function recentActivity(context: Context): Promise<Markup> {
  const recent = await recentEvents(context.store, EVENTS_SHOWN.recent);
  const all = html`<a href="${link({ history: "all" })}">All history</a>`;
  return html`<h2>Recent activity ${all}</h2>${await events(context, recent)}`;
}

export async function historyView(params: Params, context: Context): Promise<View> {
  const query = eventQueryOf(params, EVENTS_SHOWN.onAPage);
  const page = await eventPage(context.store, query);
  const to = (more: Params): string =>
    link({
      history: "all",
      since: params.since,
      device: params.device,
      location: params.location,
      type: query.type,
      ...more,
    });
  const tabs = [undefined, ...EVENT_TYPES].map((type) =>
    type === query.type
      ? html`<b>${type ?? "all"}</b>`
      : html`<a href="${to({ type })}">${type ?? "all"}</a>`
  );
  const newest = query.after && html`<a href="${to({})}">← Newest</a>`;
  const older = page.next && html`<a href="${to({ after: cursorOf(page.next) })}">Older →</a>`;
  return {
    title: "History",
    top: html`
      <p><a href="./">← All devices</a></p>
      <h1>History</h1>
      <nav class="tabs" aria-label="Filter by event">${tabs}</nav>
    `,
    rest: html`
      ${await events(context, await Array.fromAsync(page.events))}
      <nav class="pager" aria-label="Pages">
        <span>${newest}</span>
        <span
          class="muted">Each device keeps ${HISTORY_LENGTH} changes of status, and ${HISTORY_LENGTH} others.</span>
        <span>${older}</span>
      </nav>
    `,
  };
}
