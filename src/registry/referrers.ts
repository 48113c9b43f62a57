/** Other programs' rows that refer to ours, such as readings. What they refer to is not deleted unasked. */
import { unique } from "../lib/lists.ts";
import { KIND, type List, LISTS } from "../protocol/announcement.ts";
import { capped } from "../protocol/parse.ts";
import { amended } from "./notes.ts";
import type { Notes, Stored } from "./records.ts";

/** The tables of ours that others may refer to. */
export const REFERABLE = ["devices", ...LISTS] as const;
export type Referable = typeof REFERABLE[number];

export type RowIds = Partial<Record<Referable, string[]>>;

/** For each row that is referred to, by its id, the names of the tables that do so. */
export type Referrers = Record<Referable, Map<string, string[]>>;

export function noReferrers(): Referrers {
  return { devices: new Map(), sensors: new Map(), actors: new Map() };
}

/** Such as "the table readings" or "the tables a and b". */
export function describeTables(tables: string[]): string {
  const names = unique(tables).sort();
  return `the ${names.length > 1 ? "tables" : "table"} ${new Intl.ListFormat("en").format(names)}`;
}

/** The notes of a device that keeps these components, though it no longer announces them. */
export function withKept(
  { notes, ...lists }: Pick<Stored, "notes" | List>,
  kept: Required<Notes>["kept"],
): Notes | undefined {
  if (kept.length === 0 && !notes?.kept) return notes;
  const inOrder = kept.toSorted((a, b) => a.id < b.id ? -1 : 1);
  const lines = inOrder.map(({ list, id, tables }) =>
    `the ${KIND[list]} "${lists[list].find((one) => one.id === id)?.name}" is no longer ` +
    `announced, and stays because of rows in ${describeTables(tables)}. ` +
    `If it is gone for good, run: forget ${id} --with-readings`
  );
  return amended(notes, {
    kept: kept.length > 0 ? inOrder : undefined,
    problems: { missing_component: capped(lines).join("; ") || undefined },
  });
}

/** Those components of `stored` that `wanted` lacks. */
export function* leftOut(
  stored: Pick<Stored, List>,
  wanted: Pick<Stored, List>,
): Generator<{ list: List; id: string }> {
  for (const list of LISTS) {
    const ids = new Set(wanted[list].map(({ id }) => id));
    for (const { id } of stored[list]) if (!ids.has(id)) yield { list, id };
  }
}

export function idsByList(components: { list: List; id: string }[]): RowIds {
  const idsIn = (list: List): string[] =>
    components.filter((one) => one.list === list).map(({ id }) => id);
  return { sensors: idsIn("sensors"), actors: idsIn("actors") };
}

/** The lists of `wanted`, with the `kept` components of `stored` added. */
export function listsKeeping(
  stored: Pick<Stored, List>,
  wanted: Pick<Stored, List>,
  kept: { list: List; id: string }[],
): Pick<Stored, List> {
  const ids = idsByList(kept);
  const listOf = (list: List): Stored[List] => {
    const keptIds = new Set(ids[list]);
    return [...wanted[list], ...stored[list].filter(({ id }) => keptIds.has(id))];
  };
  return { sensors: listOf("sensors"), actors: listOf("actors") };
}
