/** A tile for each location, the worst first. */
import { html } from "hono/html";
import { total } from "../../fleet/census.ts";
import { parseLocationCursor } from "../../fleet/cursor.ts";
import { type CountedLocation, locationPage } from "../../fleet/locations.ts";
import type { Context } from "../context.ts";
import { param, type Params } from "../query.ts";
import { link, type Markup, own, state, type View } from "./layout.ts";

const SHOWN = { inFront: 6, onAPage: 120 };

function tiles(locations: CountedLocation[], style = ""): Markup {
  const all = locations.map(({ location, lost, expected, counts }) => {
    const size = total(counts).toLocaleString("en");
    const some = [
      lost > 0 && state("lost", `${lost.toLocaleString("en")} of ${size} lost`),
      expected > 0 && html`
        ${state("expected", `${expected.toLocaleString("en")} of ${size} expected`)}
      `,
    ];
    const verdict = lost + expected > 0
      ? some
      : html`<span class="muted">none of ${size} lost</span>`;
    const tone = lost > 0 && "down";
    // An empty location in an address is no filter, so that tile leads nowhere.
    return location === ""
      ? html`<span class="card ${tone}"><i>No location:</i> ${verdict}</span>`
      : html`<a class="card ${tone}" href="${link({ location })}"><b>${
        own(location)
      }:</b> ${verdict}</a>`;
  });
  return html`<nav class="places ${style}" aria-label="Locations">${all}</nav>`;
}

/** Nothing for a fleet in one location, whose tile would only repeat the counts. */
export async function worstLocations(context: Context): Promise<Markup | undefined> {
  const { locations, all, next } = await locationPage(context, SHOWN.inFront);
  if (all < 2) return undefined;
  const more = next &&
    html`<p><a href="${link({ locations: "all" })}">All ${
      all.toLocaleString("en")
    } locations</a></p>`;
  return html`${tiles(locations, "worst")}${more}`;
}

export async function locationsView(params: Params, context: Context): Promise<View> {
  const after = param(params, "after", parseLocationCursor);
  const { locations, next } = await locationPage(context, SHOWN.onAPage, after);
  const more = next && html`<p><a href="${link({ locations: "all", after: next })}">More →</a></p>`;
  return {
    title: "Locations",
    top: html`<p><a href="./">← All devices</a></p><h1>Locations</h1>${more}`,
    rest: tiles(locations),
  };
}
