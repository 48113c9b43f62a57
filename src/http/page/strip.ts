/** A device's last seven days, as a picture. Each status has a shape as well as a colour. */
import { html } from "hono/html";
import type { Source } from "../../fleet/source.ts";
import type { DeviceView } from "../../fleet/view.ts";
import { describeWeek, outagesIn, type StripPart, WEEK_MS, weekOf } from "../../fleet/week.ts";
import { roughly } from "../../fleet/wording.ts";
import { clockTime, type Markup } from "./layout.ts";

const WIDTH = 1000;
/** So that an outage of minutes can be seen. Nothing else is widened, since it would cover one. */
const LEAST_WIDTH = 8;
/** Out of a height of 12, in the order in which they are drawn. */
const SHAPES = {
  "no record": { tone: "unknown", y: 11, height: 1 },
  "ok": { tone: "ok", y: 8, height: 4 },
  "off": { tone: "expected", y: 5, height: 2 },
  "disabled": { tone: "disabled", y: 0, height: 3 },
  "lost": { tone: "lost", y: 0, height: 12 },
};

/** Each stands at the beginning of its day, but the last at its end. */
const DAYS = ["−7 d", "−6", "−5", "−4", "−3", "−2", "now"];

/** By device id. */
export async function weeksOf(
  { store, clock, listeningSpans }: Source,
  devices: DeviceView[],
): Promise<Map<string, StripPart[]>> {
  const entries = await store.history(devices.map(({ id }) => id), "of status");
  const listened = await listeningSpans?.all() ?? await store.spans();
  const now = clock.wall();
  return new Map(
    devices.map((one) => [one.id, weekOf(one, entries.get(one.id) ?? [], listened, now)]),
  );
}

export function strip(week: StripPart[] = []): Markup {
  const place = (time: number): number =>
    Math.round(10 * WIDTH * (time - week[0].from) / WEEK_MS) / 10;
  const bars = Object.entries(SHAPES).flatMap(([status, { tone, y, height }]) =>
    week.filter((one) => one.status === status).map(({ from, to }) => {
      const isWidened = status === "lost" || status === "disabled";
      const width = Math.max(
        Number((place(to) - place(from)).toFixed(1)),
        isWidened ? LEAST_WIDTH : 0,
      );
      const x = Math.min(place(from), WIDTH - width);
      return html`
        <rect class="${tone}" x="${x}" y="${y}" width="${width}"
          height="${height}" />
      `;
    })
  );
  return html`
    <svg class="strip" viewBox="0 0 ${WIDTH} 12" preserveAspectRatio="none" role="img"
      aria-label="Last seven days: ${describeWeek(week)}">${bars}</svg>
  `;
}

export function legend(): Markup {
  const keys = Object.entries(SHAPES).map(([status, { tone, y, height }]) =>
    html`<span><svg class="key" viewBox="0 0 12 12" aria-hidden="true"><rect class="${tone}" y="${y}" width="12" height="${height}"/></svg> ${status}</span>`
  );
  return html`<p class="legend muted"><span>Last 7 days:</span> ${keys}</p>`;
}

/** For a device's own page. */
export function weekInFull(week: StripPart[] = []): Markup {
  const outages = outagesIn(week).toReversed().map(({ from, to, lostMs }) => {
    const start = from === week[0].from
      ? "before these days"
      : clockTime(new Date(from).toISOString(), false);
    const end = to === week.at(-1)?.to ? "now" : clockTime(new Date(to).toISOString(), false);
    const length = html`<b>${roughly(lostMs)}</b>${lostMs < to - from && " on record"}`;
    return html`<li>Lost for ${length}, from ${start} to ${end}</li>`;
  });
  return html`
    <h2>Last seven days</h2>
    <section class="card padded week">
      ${strip(week)}
      <p class="axis muted" aria-hidden="true">${DAYS.map((day) => html`<span>${day}</span>`)}</p>
      ${legend()}
      <p class="sentence">${describeWeek(week)}.</p>
      ${outages.length > 0 && html`<ul>${outages}</ul>`}
    </section>
  `;
}
