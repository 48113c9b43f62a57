/** The frame of every page, and the small pieces that the pages share. */
import { hash } from "node:crypto";
import { html, raw } from "hono/html";
import type { HTTPException } from "hono/http-exception";
import type { DeviceView } from "../../fleet/view.ts";
import { ago, doubtOf, marksOf, WHILE_AWAY } from "../../fleet/wording.ts";
import { systemClock } from "../../lib/clock.ts";
import { printable } from "../../lib/printable.ts";
import { type Problem, withoutPadding } from "../../registry/records.ts";
import { NO_LOCATION, type Params } from "../query.ts";
import type { Unsaved } from "./form_data.ts";
import refresh from "./refresh.js" with { type: "text" };
import style from "./style.css" with { type: "text" };

/** The `html` tag escapes every value that is not itself markup. */
export type Markup = ReturnType<typeof html>;

/** What is asked for, and by whom. */
export interface Visit {
  params: Params;
  mayChange: boolean;
  /** What the last form has done. */
  done: string | undefined;
  unsaved: Unsaved | undefined;
}

/** What one page shows. Each part is refreshed apart from the others. */
export interface View {
  title: string;
  /** How many devices are lost unexpectedly, for the tab. */
  lost?: number;
  top: Markup;
  form?: Markup;
  rest?: Markup;
  activity?: Markup;
  /** Narrows the rejections. */
  about?: string[];
  /** Of the rejections. */
  listsAll?: boolean;
  status?: HTTPException["status"];
}

export const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  `style-src 'sha256-${hash("sha256", style, "base64")}'`,
  `script-src 'sha256-${hash("sha256", refresh, "base64")}'`,
  "img-src data:",
  "connect-src 'self'",
  "form-action 'self'",
  "base-uri 'none'",
  "frame-ancestors 'none'",
].join("; ");

/** `states` stand in the header. */
export function layout(
  { title, lost }: Pick<View, "title" | "lost">,
  states: Markup[],
  body: Markup,
): Markup {
  const count = lost ? `(${number(lost)} lost) ` : "";
  const head = html`<meta charset="utf-8"><title>${count}${
    printable(title)
  } · lambdaiot-discovery</title>
    <link rel="icon" href="${icon(lost ? "#c0261f" : "#1d5bc7")}">
    <meta name="viewport" content="width=device-width, initial-scale=1">
    ${raw(`<style>${style}</style>`)}`;
  return html`
    <!DOCTYPE html>
    <html lang="en">
      <head>${head}</head>
      <body>
        <header><a class="brand" href="./">lambdaiot-discovery</a>${states}</header>
        <main>${body}</main>
      </body>
    </html>
  `;
}

/** A lambda on a tile. */
function icon(colour: string): string {
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16">` +
    `<rect width="16" height="16" rx="3" fill="${colour}"/>` +
    `<path d="M5 3h1.5l5 10M8.3 7l-3.8 6" fill="none" stroke="#fff" stroke-width="2"/></svg>`;
  return `data:image/svg+xml,${encodeURIComponent(svg)}`;
}

/** Keeps the parts fresh, each apart from the others. Every page must have as many. */
export function live(parts: (Markup | undefined)[]): Markup {
  const paused = "The part that you are using is not refreshed meanwhile.";
  const now = clockTime(new Date(systemClock.wall()).toISOString(), false);
  return html`<p id="stale" class="card padded alert" role="alert" hidden></p>
    <noscript><p class="muted">As of ${now}. Reload the page for news.</p></noscript>
    <p id="paused" class="card padded muted" hidden>${paused}</p>
    ${parts.map((part) => html`<div>${part}</div>`)}
    ${raw(`<script type="module">${refresh}</script>`)}`;
}

export function errorPage(status: number, message: string): Markup {
  const [heading, step] = status === 401
    ? ["Login needed", "Reload this page to be asked again."]
    : ["Not done", "Go back to try again."];
  const body = html`${alert(`${heading}:`, `${message}.`)}${note(step)}`;
  return layout({ title: heading }, [], body);
}

export function alert(heading: string, text: string): Markup {
  return html`<p class="card padded alert" role="alert"><b>${heading}</b> ${own(text)}</p>`;
}

export function badge({ kind }: Problem): Markup {
  return html`
    <span class="badge">${kind.replace("_", " ")}</span>
  `;
}

export function marks(device: DeviceView): Markup[] {
  return marksOf({ ...device, expected: false }).map((mark) =>
    html`
      <span class="badge">${mark}</span>
    `
  );
}

export function state(tone: string, label = tone): Markup {
  return html`<span class="state ${tone}">${label}</span>`;
}

export function deviceState(device: DeviceView): Markup {
  if (device.expected) return state("expected", "lost, as expected");
  const doubt = doubtOf(device);
  return doubt ? state("pending", doubt) : state(device.status);
}

/** A device's own text, isolated so that right-to-left script cannot reorder what is around it. */
export function own(text: string): Markup {
  return html`<bdi>${printable(text)}</bdi>`;
}

export function when(time: string | null): Markup {
  if (time === null) return html`<span class="muted">never heard</span>`;
  return html`<time datetime="${time}" title="${time}">${ago(time, systemClock.wall())}</time>`;
}

/** `shown` words a time that is known. */
export function lastSeen({ last_seen, seen_while_away }: DeviceView, shown = when): Markup {
  return seen_while_away
    ? html`<span title="before ${last_seen}">${WHILE_AWAY}</span>`
    : shown(last_seen);
}

/** As {@link when}, after the time by the clock. The script turns that into the reader's own. */
export function clockTime(time: string | null, withAge = true): Markup {
  if (time === null) return when(time);
  const utc = `${time.slice(0, 19).replace("T", " ")} UTC`;
  const relative = withAge && html`
    <span class="muted ago">· ${ago(time, systemClock.wall())}</span>
  `;
  return html`<time class="clock" datetime="${time}" title="${time}">${utc}</time>${relative}`;
}

export function pairsOf(params: Params): [name: string, value: string][] {
  return Object.entries(params).flatMap(([name, values]) =>
    [values].flat().filter(Boolean).map((value): [string, string] => [name, value])
  );
}

export function number(count: number): string {
  return count.toLocaleString("en");
}

/** Relative, so that the page works under a reverse proxy's prefix. */
export function link(params: Params): string {
  const given = pairsOf(params);
  return given.length > 0 ? `?${new URLSearchParams(given)}` : "./";
}

/** What says which devices the list shows. A device's page keeps it, for the way back. */
export function listParams({ q, location, status, problems, sort, after, back }: Params): Params {
  return { q, location, status, problems, sort, after, back };
}

/** The first page of the list at that location, with the filters that are `kept`. */
export function atLocation(location: string, kept: Params = {}): string {
  return link({ ...kept, after: undefined, back: undefined, location: location || NO_LOCATION });
}

export function locationName(location: string): Markup {
  return withoutPadding(location) ? own(withoutPadding(location)) : html`<i>No location</i>`;
}

export function locationLink(location: string, kept: Params = {}): Markup {
  return html`<a href="${atLocation(location, kept)}">${locationName(location)}</a>`;
}

export function table(headings: (string | Markup)[], rows: Markup[]): Markup {
  const head = headings.map((heading) => html`<th scope="col">${heading}</th>`);
  return html`
    <table class="card">
      <thead>
        <tr>${head}</tr>
      </thead>
      <tbody>${rows}</tbody>
    </table>
  `;
}

export function note(text: string | Markup): Markup {
  return html`<p class="card padded muted">${text}</p>`;
}
