/** The head of the front page: what is down, where and since when, and what has just come back. */
import { html } from "hono/html";
import { total } from "../../fleet/census.ts";
import type { CountedLocation, LocationPage } from "../../fleet/locations.ts";
import { type Dated, lossesIn, recentReturns } from "../../fleet/news.ts";
import { type Suffix, suffixesFor } from "../../fleet/namesakes.ts";
import { STATUS } from "../../protocol/announcement.ts";
import { locationKey } from "../../registry/records.ts";
import type { Context } from "../context.ts";
import { link, locationLink, type Markup, number, own, state, when } from "./layout.ts";

/** So that it fits a phone, however much is down. */
const LINES = { lost: 5, back: 2 };
const MOST_NAMED = 3;

export async function summary(context: Context, page: LocationPage): Promise<Markup> {
  const troubled = page.locations.filter(({ lost }) => lost > 0).slice(0, LINES.lost);
  const losses = await Array.fromAsync(troubled, ({ location }) => lossesIn(context, location));
  const returns = [...Map.groupBy(await recentReturns(context), locationKey).values()];
  const few = [...losses, ...returns.slice(0, LINES.back)].filter(({ length }) =>
    length <= MOST_NAMED
  );
  const suffix = await suffixesFor(context.store, few.flat());
  const lines = [
    ...troubled.map((location, i) => lossLine(location, losses[i], suffix)),
    ...moreLosses(page, troubled),
    ...returns.slice(0, LINES.back).map((back) => returnLine(back, suffix)),
  ];
  if (returns.length > LINES.back) {
    const address = link({ history: "all", type: "recovered" });
    lines.push(html`<a href="${address}">More are back elsewhere</a>`);
  }
  if (troubled.length === 0) lines.unshift(html`<b>No device is lost unexpectedly.</b>`);
  return html`<ul class="card summary ${troubled.length > 0 && "down"}" aria-label="Summary">${
    lines.map((line) => html`<li>${line}</li>`)
  }</ul>`;
}

function lossLine(counted: CountedLocation, losses: Dated[], suffix: Suffix): Markup {
  const { location, lost, expected, counts } = counted;
  const size = total(counts) - expected - (counts.get(STATUS.disabled) ?? 0);
  const isDead = lost === size && size > 1;
  const place = html`<b>${locationLink(location, { status: "unexpected" })}:</b>`;
  if (!isDead && lost <= MOST_NAMED) return html`${place} ${named(losses, "lost", suffix)}`;
  const share = isDead ? `all ${number(lost)} lost` : `${number(lost)} of ${number(size)} lost`;
  const latest = Math.max(...losses.map(({ time }) => time ?? 0));
  // Of many, only some have been read.
  const which = losses.length < lost ? "one of them" : "the last";
  return html`${place} ${state("lost", share)}${latest > 0 && html`, ${which} ${at(latest)}`}`;
}

function moreLosses({ troubled, lost }: LocationPage, shown: CountedLocation[]): Markup[] {
  if (troubled <= shown.length) return [];
  const devices = number(lost - shown.reduce((sum, one) => sum + one.lost, 0));
  const places = troubled - shown.length;
  const words = `${devices} more lost, in ${number(places)} other location${places > 1 ? "s" : ""}`;
  return [html`<a href="${link({ locations: "all" })}">${words}</a>`];
}

function returnLine(back: Dated[], suffix: Suffix): Markup {
  const [{ location, time }] = back;
  const who = back.length <= MOST_NAMED
    ? named(back, "back", suffix)
    : html`${state("ok", `${number(back.length)} back`)}, the last ${at(time)}`;
  return html`<b>${locationLink(location)}:</b> ${who}`;
}

function named(devices: Dated[], word: "lost" | "back", suffix: Suffix): Markup[] {
  return devices.map((device, i) => {
    const { id, name, time } = device;
    const who = html`<a href="${link({ device: id })}">${own(name || id)}${suffix(device)}</a>`;
    return html`${i > 0 && "; "}${who} ${state(word === "lost" ? "lost" : "ok", word)} ${at(time)}`;
  });
}

function at(time: number | undefined): Markup | undefined {
  return time === undefined ? undefined : when(new Date(time).toISOString());
}
