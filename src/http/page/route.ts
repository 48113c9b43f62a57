/** The status page: the fleet, with `?device=ID` one device, and with `?history=all` or `?locations=all` those. */
import type { Context as Exchange } from "hono";
import { html } from "hono/html";
import { Ambiguous } from "../../fleet/find.ts";
import { msBetween } from "../../lib/clock.ts";
import { formatDuration } from "../../lib/duration.ts";
import { messageOf } from "../../lib/errors.ts";
import { printable } from "../../lib/printable.ts";
import { describeWait } from "../../notify/pace.ts";
import type { Context } from "../context.ts";
import { InvalidQuery, type Params } from "../query.ts";
import { historyView } from "./activity.ts";
import { deviceView } from "./device.ts";
import { fleetView } from "./fleet.ts";
import type { Unsaved } from "./form_data.ts";
import { alert, layout, live, type Markup, note, state, type View } from "./layout.ts";
import { locationsView } from "./locations.ts";
import { recentRejections } from "./rejections.ts";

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
  const down = await context.health.down();
  const view = down.includes("database")
    ? unreadable("the database is down")
    : await viewOf(c.req.query(), context, unsaved).catch(unreadable);
  const parts = [
    html`${alerts(context, down)}${view.top}`,
    view.form,
    view.rest,
    view.activity,
    recentRejections(context, view.about),
  ];
  return c.html(layout(view, states(context, down), live(parts)), view.status);
}

function viewOf(params: Params, context: Context, unsaved?: Unsaved): Promise<View> {
  if (params.device) return deviceView(params.device, params, context, unsaved);
  if (params.locations) return locationsView(params, context);
  return params.history ? historyView(params, context) : fleetView(params, context);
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

function states({ reporter }: Context, down: Part[]): Markup[] {
  const parts = (["broker", "database"] as const).map((part) =>
    down.includes(part) ? state("lost", `${NAMES[part]} down`) : state("ok", `${NAMES[part]} up`)
  );
  const { rejected } = reporter.metrics.messages;
  if (rejected === 0) return parts;
  return [html`<a href="./#rejections">${rejected.toLocaleString("en")} rejected</a>`, ...parts];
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
