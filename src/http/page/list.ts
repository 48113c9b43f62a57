/** One page of the list of devices, with the links that sort and turn it. */
import { html } from "hono/html";
import { countByStatus, total } from "../../fleet/census.ts";
import { cursorOf } from "../../fleet/cursor.ts";
import { ranked } from "../../fleet/selection.ts";
import { type DeviceView, viewsOf } from "../../fleet/view.ts";
import type { StripPart } from "../../fleet/week.ts";
import type { DeviceFinder } from "../../registry/parts/finding.ts";
import type { Filter, SortPosition } from "../../registry/queries.ts";
import type { Context } from "../context.ts";
import { type Paging, pagingOf, type Params } from "../query.ts";
import {
  badge,
  deviceState,
  lastSeen,
  link,
  listParams,
  locationLink,
  marks,
  type Markup,
  note,
  number,
  own,
  table,
} from "./layout.ts";
import { legend, strip, weeksOf } from "./strip.ts";

const DEVICES_SHOWN = 25;
const USUAL_SORT = "status";

interface Page {
  positions: SortPosition[];
  /** How many devices are on the pages before it. */
  before: number;
}

export async function deviceList(
  filter: Filter,
  matching: number,
  params: Params,
  context: Context,
): Promise<Markup> {
  const sort = params.sort || USUAL_SORT;
  const paging = await ranked(context, pagingOf({ ...params, sort }, DEVICES_SHOWN));
  if (matching === 0) return html`<section class="devices">${note("No device matches.")}</section>`;
  const page = await findPage(context.store, filter, paging, !!params.back);
  const here = listParams(params);
  const shown = { ...here, after: undefined, back: undefined };
  const devices = await Array.fromAsync(viewsOf(context, page.positions));
  const weeks = await weeksOf(context, devices);
  const rows = devices.map((device) => row(device, weeks.get(device.id), here));
  // Above the table, the links are a few keys away. Below it, they are where the reader ends up.
  const turn = (label: string): Markup => pager(page, matching, shown, label);
  return html`${turn("Pages")}<section class="devices">${
    table(headings(shown), rows)
  }${legend()}</section>${matching > devices.length && turn("Pages, again")}`;
}

async function findPage(
  store: DeviceFinder,
  filter: Filter,
  paging: Paging,
  back: boolean,
): Promise<Page> {
  const { after, descending } = paging;
  // The page before is the page after, in the opposite order.
  const positions = await store.find({ ...filter, ...paging, descending: descending !== back });
  if (!after) return { positions, before: 0 };
  // Its devices have gone, or match no longer.
  if (positions.length === 0) {
    return findPage(store, filter, { ...paging, after: undefined }, false);
  }
  if (back) positions.reverse();
  const earlier = { ...filter, ...paging, after: positions[0], descending: !descending };
  return { positions, before: total(await countByStatus(store, earlier)) };
}

function headings(shown: Params): (Markup | string)[] {
  const sort = shown.sort || USUAL_SORT;
  const by = (label: string, first: string, second: string): Markup => {
    const direction = sort.startsWith("-") ? " ↓" : " ↑";
    const arrow = sort === first || sort === second ? direction : "";
    const address = link({ ...shown, sort: sort === first ? second : first });
    return html`<a href="${address}">${label}${arrow}</a>`;
  };
  return [
    by("Device", "name", "-name"),
    by("Status", "status", "-status"),
    by("Last seen", "-last_seen", "last_seen"),
    by("Location", "location", "-location"),
    "Last 7 days",
    "MAC",
  ];
}

function row(device: DeviceView, week: StripPart[] | undefined, here: Params): Markup {
  const { id } = device;
  const name = html`<a href="${link({ device: id, ...here })}">${own(device.name || id)}</a>`;
  return html`
    <tr>
      <td>${name}${marks(device)}${device.problems.map(badge)}</td>
      <td>${deviceState(device)}</td>
      <td>${device.last_seen && html`<span class="narrow muted">last seen </span>`}${lastSeen(
        device,
      )}</td>
      <td>${device.location && locationLink(device.location, here)}</td>
      <td class="days">${strip(week)}</td>
      <td class="muted wide"><code class="mac">${device.mac_address}</code></td>
    </tr>
  `;
}

function pager(
  { positions, before }: Page,
  matching: number,
  shown: Params,
  label: string,
): Markup {
  const upTo = before + positions.length;
  const to = (label: string, place: SortPosition | undefined, back?: string): Markup | undefined =>
    place && html`<a href="${link({ ...shown, after: cursorOf(place), back })}">${label}</a>`;
  const [first, last, all] = [before + 1, upTo, matching].map(number);
  // Each heartbeat moves a device in this order, so no place in it can be given.
  const isMoving = shown.sort?.endsWith("last_seen") && matching > positions.length;
  const place = isMoving ? `${positions.length} of ${all}` : `${first}–${last} of ${all}`;
  const caveat =
    "This order changes as devices are heard, so paging may skip or repeat some. The CSV has all.";
  const csv = `devices${link({ ...shown, sort: shown.sort || USUAL_SORT, format: "csv" })}`;
  return html`
    <nav class="pager" aria-label="${label}">
      <span>${before > 0 && to("← Previous page", positions[0], "1")}</span>
      <span class="muted">${place} · <a href="${csv}">CSV</a></span>
      <span>${upTo < matching && to("Next page →", positions.at(-1))}</span>
    </nav>
    ${isMoving && html`<p class="muted">${caveat}</p>`}
  `;
}
