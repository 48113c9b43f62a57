/** The front page: counts, search and devices. */
import { html } from "hono/html";
import type { Config } from "../../config/config.ts";
import {
  byName,
  type Census,
  censusOf,
  censusTallies,
  countByStatus,
  DOUBTS,
  total,
  unexpected,
} from "../../fleet/census.ts";
import { searchBox } from "../../fleet/search.ts";
import { filterFor, type Selection } from "../../fleet/selection.ts";
import { isLoopback, publicUrl } from "../../lib/address.ts";
import { STATUS_NAMES } from "../../protocol/announcement.ts";
import type { Context } from "../context.ts";
import { type Params, selectionOf } from "../query.ts";
import { recentActivity } from "./activity.ts";
import {
  link,
  listParams,
  locationName,
  type Markup,
  number,
  own,
  pairsOf,
  state,
  type View,
  type Visit,
} from "./layout.ts";
import { deviceList } from "./list.ts";
import { locationTiles, worstLocations } from "./locations.ts";
import { summary } from "./summary.ts";

const DOUBT_MEANS = {
  overdue: "past the timeout, and not marked lost yet",
  unwatched: "without a timeout, so that falling silent goes unnoticed",
};

export async function fleetView({ params: asked, done }: Visit, context: Context): Promise<View> {
  const found = await searchBox(context.store, selectionOf(asked));
  const params = { ...asked, q: found.phrases };
  const selection = { ...selectionOf(params), ...found };
  const { location } = selection;
  const isNarrowed = params.q !== undefined || location !== undefined;
  const tallies = await censusTallies(context, { ...found, location }, !isNarrowed);
  const counted = censusOf(tallies);
  const confirmation = done && html`<p class="card padded saved" role="status">${own(done)}</p>`;
  if (counted.counts.size === 0 && !isNarrowed) {
    const top = html`${confirmation}${welcome(context.program, context.config.mqtt)}`;
    return { title: "Devices", top };
  }
  const filter = await filterFor(context, selection);
  const matching = countOf(selection, counted) ?? total(await countByStatus(context.store, filter));
  const shown = { ...listParams(params), after: undefined, back: undefined };
  const locations = !isNarrowed && await worstLocations(tallies);
  return {
    title: "Devices",
    lost: isNarrowed ? undefined : unexpected(counted),
    top: html`<h1 class="unseen">Devices</h1>${[
      confirmation,
      locations && await summary(context, locations),
      tiles(counted, shown),
      doubts(counted, shown),
      place(shown),
      locations && locationTiles(locations, shown),
    ]}`,
    form: search(shown),
    rest: await deviceList(filter, matching, params, context),
    activity: await recentActivity(context),
    about: params.q,
  };
}

/** How many devices are selected, if the census tells. A search is slow, and not worth repeating. */
function countOf({ status, problems }: Selection, counted: Census): number | undefined {
  if (typeof status === "string") {
    const doubt = DOUBTS.find((one) => one === status);
    return doubt && !problems ? counted[doubt] : undefined;
  }
  const byStatus = problems ? counted.withProblems : counted.counts;
  return status === undefined ? total(byStatus) : byStatus.get(status) ?? 0;
}

function tiles(counted: Census, shown: Params): Markup {
  const { counts: byStatus, expected, withProblems } = counted;
  const { status, problems, ...kept } = shown;
  const tile = (count: number, label: Markup | string, wanted: Params): Markup => {
    const current = link({ status, problems }) === link(wanted) && "aria-current=true";
    const content = html`<b>${number(count)}</b> ${label}`;
    return html`<a class="card" href="${link({ ...kept, ...wanted })}" ${current}>${content}</a>`;
  };
  const named = byName(byStatus);
  // The worker never sets this status, so it is nearly always 0.
  const statuses = STATUS_NAMES.filter((name) => name !== "pending" || named.pending > 0);
  const all = [
    tile(total(byStatus), kept.q || kept.location ? "found in all" : "in all", {}),
    ...statuses.flatMap((name) => {
      if (name !== "lost" || expected === 0) {
        return [tile(named[name], state(name), { status: name })];
      }
      return [
        tile(unexpected(counted), state(name), { status: "unexpected" }),
        tile(expected, state("expected"), { status: "expected" }),
      ];
    }),
    tile(total(withProblems), state("pending", "with problems"), { problems: "true" }),
  ];
  const pending = named.pending > 0 &&
    html`<p class="muted">Pending: set by another program, and not heard since.</p>`;
  return html`<nav class="counts" aria-label="Filter by status">${all}</nav>${pending}`;
}

function doubts(counted: Census, shown: Params): Markup[] {
  return DOUBTS.filter((doubt) => counted[doubt] > 0).map((doubt) => {
    const address = link({ ...shown, problems: undefined, status: doubt });
    const devices = html`<a href="${address}">${number(counted[doubt])} ${doubt}</a>`;
    return html`<p class="muted">${devices}: counted as ok, though ${DOUBT_MEANS[doubt]}.</p>`;
  });
}

function place({ location, ...kept }: Params): Markup | undefined {
  if (!location) return undefined;
  return html`<p>Only at <b>${locationName(location)}</b>. <a href="${
    link(kept)
  }">Show all locations</a></p>`;
}

function search({ q, ...kept }: Params): Markup {
  const hidden = pairsOf(kept)
    .map(([name, value]) => html`<input type="hidden" name="${name}" value="${value}">`);
  return html`
    <form role="search" autocomplete="off">
      <input class="card" type="search" name="q" value="${q?.join(" ")}" aria-label="Search devices"
        placeholder="Name, location, sensor, MAC or id">${hidden}
      <button class="card">Search</button>
    </form>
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
