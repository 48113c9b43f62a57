/** The latest rejections, at the foot of every page. */
import { html } from "hono/html";
import { printable } from "../../lib/printable.ts";
import type { Rejection } from "../../report/rejections.ts";
import type { Refused } from "../../report/turned_away.ts";
import type { Context } from "../context.ts";
import { type Markup, note, own, when } from "./layout.ts";

const SHOWN = 10;

/** `about` narrows them to a device's MAC or to a search. */
export function recentRejections({ reporter }: Context, about = ""): Markup {
  const matching = reporter.rejections.newestFirst(true).filter((rejection) =>
    `${rejection.mac_address}\n${rejection.payload_start}`.toLowerCase().includes(about)
  );
  const list = matching.length > 0
    ? html`<ol class="card">${matching.slice(0, SHOWN).map(item)}</ol>`
    : note(`None${about && ` for ${printable(about)}`} since the worker started.`);
  const clients = about === "" ? reporter.turnedAway.newestFirst() : [];
  const turnedAway = clients.length > 0 &&
    html`
      <h2>Turned away by the embedded broker</h2>
      <ol class="card">${clients.map(client)}</ol>
    `;
  return html`${turnedAway}<h2 id="rejections">Recent rejections</h2>${list}`;
}

function client({ from, cause, time, count }: Refused): Markup {
  return html`<li>
    <code><b>${from}</b></code> ${when(time)}
    ${count > 1 && html`<span class="badge">${count.toLocaleString("en")} times</span>`}
    <p class="sentence">${own(cause)}.</p>
  </li>`;
}

function item(
  { time, mac_address, reasons, payload_bytes, payload_start, count }: Rejection,
): Markup {
  return html`<li>
    <code><b>${mac_address ?? "unknown MAC"}</b></code> ${when(time)}
    ${count > 1 && html`<span class="badge">${count.toLocaleString("en")} times</span>`}
    <ul>${reasons.map((reason) => html`<li>${own(reason)}</li>`)}</ul>
    <details>
      <summary>Start of the payload (${payload_bytes} bytes in all)</summary>
      <pre>${own(payload_start)}</pre>
    </details>
  </li>`;
}
