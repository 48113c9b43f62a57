/** A tile for each location, the worst first. */
import { html } from "hono/html";
import { total } from "../../fleet/census.ts";
import { parseLocationCursor } from "../../fleet/cursor.ts";
import {
  type CountedLocation,
  type LocationPage,
  locationPage,
  locationsIn,
} from "../../fleet/locations.ts";
import type { Tally } from "../../registry/parts/finding.ts";
import type { Context } from "../context.ts";
import { param, type Params } from "../query.ts";
import {
  atLocation,
  link,
  listParams,
  locationName,
  type Markup,
  number,
  state,
  type View,
} from "./layout.ts";

const SHOWN = { inFront: 6, onAPage: 120 };

function tile({ location, lost, expected, counts }: CountedLocation, kept: Params): Markup {
  const size = number(total(counts));
  const verdicts = [
    lost > 0 && html`
      ${state("lost", `${number(lost)} of ${size} lost`)}
    `,
    expected > 0 && html`
      ${state("expected", `${number(expected)} of ${size} expected`)}
    `,
    lost + expected === 0 && html`
      <span class="muted">none of ${size} lost</span>
    `,
  ];
  const content = html`<b>${locationName(location)}:</b>${verdicts}`;
  return html`<a class="card ${lost > 0 && "down"}" href="${
    atLocation(location, kept)
  }">${content}</a>`;
}

function tiles(locations: CountedLocation[], kept: Params): Markup {
  return html`<nav class="places" aria-label="Locations">${
    locations.map((one) => tile(one, kept))
  }</nav>`;
}

export function worstLocations(tallies: Tally[]): Promise<LocationPage> {
  return locationsIn(tallies, SHOWN.inFront);
}

/** Nothing for a fleet in one location, whose tile would only repeat the counts. */
export function locationTiles(
  { locations, all, next }: LocationPage,
  kept: Params,
): Markup | undefined {
  if (all < 2) return undefined;
  const address = link({ ...kept, locations: "all" });
  const more = next && html`<p><a href="${address}">All ${number(all)} locations</a></p>`;
  return html`${tiles(locations, kept)}${more}`;
}

export async function locationsView(params: Params, context: Context): Promise<View> {
  const after = param(params, "after", parseLocationCursor);
  const kept = { ...listParams(params), after: undefined };
  const { locations, next } = await locationPage(context, SHOWN.onAPage, after);
  const more = next &&
    html`<p><a href="${link({ ...kept, locations: "all", after: next })}">More →</a></p>`;
  return {
    title: "Locations",
    top: html`<p><a href="${link(kept)}">← All devices</a></p><h1>Locations</h1>${more}`,
    rest: tiles(locations, kept),
  };
}
