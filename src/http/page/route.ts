/** The status page: the fleet, with `?device=ID` one device, and with `?history=all` or `?locations=all` those. */
import type { Context as Exchange } from "hono";
import { html } from "hono/html";
import { countByStatus, total } from "../../fleet/census.ts";
import { Ambiguous } from "../../fleet/find.ts";
import { msBetween } from "../../lib/clock.ts";
import { formatDuration } from "../../lib/duration.ts";
import { messageOf } from "../../lib/errors.ts";
import { printable } from "../../lib/printable.ts";
import { describeWait } from "../../notify/pace.ts";
import { STATUS } from "../../protocol/announcement.ts";
import type { Context } from "../context.ts";
import { InvalidQuery, paramsOf } from "../query.ts";
import { historyView } from "./activity.ts";
import { deviceView } from "./device.ts";
import { fleetView } from "./fleet.ts";
import type { Unsaved } from "./form_data.ts";
import { editForm } from "./forms.ts";
import { alert, layout, live, type Markup, note, state, type View, type Visit } from "./layout.ts";
import { locationsView } from "./locations.ts";
import { recentRejections, rejectionsView } from "./rejections.ts";

/** A storm of devices is stored sooner than this. */
const DELAY_TO_SHOW_MS = 5000;
const NAMES = { broker: "Broker", database: "Database" };

type Part = keyof typeof NAMES;

/** Still shows the worker's state and the rejections when the database is down. */
export async function statusPage(
  c: Exchange,
  context: Context,
  unsaved?: Unsaved,
): Promise<Response> {
  const params = paramsOf(c);
  const done = context.confirmations.take(params.done);
  const visit = { params, mayChange: c.get("mayChange"), done, unsaved };
  const down = await context.health.down();
  const view = down.includes("database")
    ? unreadable("the database is down")
    : await viewOf(visit, context).catch(unreadable);
  const parts = [
    outages(context, down),
    html`${alerts(context, down)}${view.top}`,
    view.form ?? (unsaved && editForm({ device: undefined, params, unsaved }, false)),
    view.rest,
    view.activity,
    recentRejections(context, view),
  ];
  return c.html(layout(view, states(context, down), live(parts)), view.status);
}

async function viewOf(visit: Visit, context: Context): Promise<View> {
  const view = await chosenView(visit, context);
  // The tab counts the whole fleet, whatever the page shows.
  const filter = { status: STATUS.lost, notExpectedAt: context.clock.wall() };
  return { ...view, lost: view.lost ?? total(await countByStatus(context.store, filter)) };
}

function chosenView(visit: Visit, context: Context): Promise<View> | View {
  const { params } = visit;
  if (params.history) return historyView(params, context);
  if (params.device) return deviceView(params.device, visit, context);
  if (params.locations) return locationsView(params, context);
  return params.rejections ? rejectionsView(params) : fleetView(visit, context);
}

function unreadable(error: unknown): View {
  if (error instanceof InvalidQuery) throw error;
  return {
    title: "Devices not shown",
    top: html`<h1>Devices not shown</h1>${
      note(`The devices cannot be shown: ${printable(messageOf(error))}.`)
    }`,
    status: error instanceof Ambiguous ? 409 : 503,
  };
}

function states({ reporter, clock }: Context, down: Part[]): Markup[] {
  const parts = (["broker", "database"] as const).map((part) =>
    down.includes(part) ? state("lost", `${NAMES[part]} down`) : state("ok", `${NAMES[part]} up`)
  );
  const standing = [
    { count: reporter.rejections.standing(clock.wall()), words: "rejected", id: "rejections" },
    { count: reporter.turnedAway.standing, words: "turned away", id: "turned-away" },
  ];
  const links = standing.filter(({ count }) => count > 0)
    .map(({ count, words, id }) => html`<a href="./#${id}">${count} ${words}</a>`);
  return [...links, ...parts];
}

/** It stays in sight, wherever the reader has scrolled to. */
function outages({ health }: Context, down: Part[]): Markup | undefined {
  const what = down.map((part) => `The ${part} is down.`);
  if (health.group.cause) what.push("A worker is away.");
  if (what.length === 0) return undefined;
  return html`<p class="card padded alert outage"><b>${
    what.join(" ")
  }</b> No device is watched meanwhile.</p>`;
}

function alerts({ health, intake, notifier, pinger, clock }: Context, down: Part[]): Markup[] {
  const all = down.map((part) =>
    alert(`${NAMES[part]} down.`, health[part].cause ?? "It has not answered yet.")
  );
  if (health.group.cause) all.push(alert("A worker is away.", health.group.cause));
  const { ms, cause } = intake.delay;
  if (ms >= DELAY_TO_SHOW_MS) {
    all.push(alert(
      "Announcements are delayed.",
      `One has waited ${formatDuration(ms)} for the database${cause ? `: ${cause}` : ""}. ` +
        "Others may be stuck behind it, and silent devices may be marked lost late.",
    ));
  }
  if (notifier?.failure) {
    all.push(alert("The last notification did not get through.", notifier.failure.cause));
  }
  if (pinger?.withheld) all.push(note(`PING_URL gets no ping, since ${pinger.withheld}.`));
  else if (pinger?.failure) all.push(alert("The last ping did not get through.", pinger.failure));
  if (notifier?.held) {
    const { until, why } = notifier.held;
    const wait = describeWait(msBetween(clock.monotonic(), until), why, clock.wall());
    all.push(note(`News for NOTIFY_URL waits ${wait}.`));
  }
  return [...all, ...health.warnings.map((warning) => alert("Warning.", warning))];
}
