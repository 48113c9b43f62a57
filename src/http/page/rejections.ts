/** The latest rejections, at the foot of every page, and all of them on a page of their own. */
import { html } from "hono/html";
import { hexDigitsIn } from "../../protocol/ids.ts";
import { type Rejection, REJECTIONS_KEPT } from "../../report/rejections.ts";
import type { Refused } from "../../report/turned_away.ts";
import type { Context } from "../context.ts";
import type { Params } from "../query.ts";
import { link, type Markup, note, number, own, state, type View, when } from "./layout.ts";

const SHOWN = 10;

export function rejectionsView({ q }: Params): View {
  return {
    title: "Rejections",
    top: html`
      <p><a href="./">← All devices</a></p>
      <h1>Rejections</h1>
      <p class="muted">The worker keeps the latest ${REJECTIONS_KEPT} of each kind, until it stops.</p>
    `,
    about: q,
    listsAll: true,
  };
}

/** `about` narrows them to a device's MAC or to a search. Those that still stand come first. */
export function recentRejections({ reporter }: Context, { about = [], listsAll }: View): Markup {
  const listOf = <One extends { mended: boolean }>(
    all: One[],
    textOf: (one: One) => string,
    item: (one: One) => Markup,
  ): Markup | false => {
    const found = all.filter((one) => about.every((phrase) => has(textOf(one), phrase)))
      .sort((a, b) => Number(a.mended) - Number(b.mended));
    const shown = listsAll ? found : found.slice(0, SHOWN);
    const rest = found.length > shown.length &&
      html`<p><a href="${link({ rejections: "all", q: about })}">All ${found.length}</a></p>`;
    return found.length > 0 && html`<ol class="card">${shown.map(item)}</ol>${rest}`;
  };
  const clients = listOf(
    reporter.turnedAway.newestFirst(),
    ({ from, cause }) => `${from}\n${cause}`,
    client,
  );
  const messages = listOf(
    reporter.rejections.newestFirst(true),
    ({ mac_address, payload_start }) => `${mac_address?.replaceAll(":", "")}\n${payload_start}`,
    message,
  );
  const none = html`None${
    about.length > 0 && html`
      for ${own(about.join(" "))}
    `
  } since the worker started.`;
  return html`${
    clients && html`<h2 id="turned-away">Turned away by the embedded broker</h2>${clients}`
  }
    <h2 id="rejections">Recent rejections</h2>${messages || note(none)}`;
}

function has(text: string, phrase: string): boolean {
  const lower = text.toLowerCase();
  return [phrase.toLowerCase(), hexDigitsIn(phrase)].some((part) => part && lower.includes(part));
}

function heading(who: string, { time, count, mended }: Rejection | Refused): Markup {
  return html`<code><b>${who}</b></code> ${when(time)}
    ${count > 1 && html`<span class="badge">${number(count)} times</span>`}
    ${mended && html`<p>${state("ok", "Mended:")} it has announced itself since.</p>`}`;
}

function client(one: Refused): Markup {
  return html`<li class="${one.mended && "muted"}">${heading(one.from, one)}
    <p class="sentence">${own(one.cause)}.</p>
  </li>`;
}

function message(one: Rejection): Markup {
  const { mac_address, reasons, payload_bytes, payload_start, mended } = one;
  return html`<li class="${mended && "muted"}">${heading(mac_address ?? "unknown MAC", one)}
    <ul>${reasons.map((reason) => html`<li>${own(reason)}</li>`)}</ul>
    <details>
      <summary>Start of the payload (${payload_bytes} bytes in all)</summary>
      <pre>${own(payload_start)}</pre>
    </details>
  </li>`;
}
