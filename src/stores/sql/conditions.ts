/** From a query to the FROM and WHERE that select its devices. */
import { LISTS, STATUS } from "../../protocol/announcement.ts";
import type { DeviceQuery, Sort, UsualTimeout } from "../../registry/store.ts";
import { type Fragment, joined, sql, value } from "./fragment.ts";
import { pastTimeout, timeoutSql } from "./liveness.ts";
import type { Reader } from "./read.ts";

/** Each nests the statement one deeper. */
const MOST_FOLDED = 30;
/** A sort key goes into a cursor, and MySQL sorts by the start of a text only. */
const KEY_CHARACTERS = 100;

const IS_OK = `d.status_id = ${STATUS.ok}`;

/** What the devices are ordered by. The id comes last, to order those that are equal. */
export function sortKeys({ dialect }: Reader, sort: Sort | undefined): string[] {
  if (sort === undefined) return ["d.id"];
  if (sort === "last_seen") return ["COALESCE(p.last_seen, 0)", "d.id"];
  const text = `LOWER(COALESCE(${dialect.readText(`d.${sort}`)}, ''))`;
  return [`SUBSTR(${text}, 1, ${KEY_CHARACTERS})`, "d.id"];
}

/** Over `devices d` and their presence `p`. */
export function matching(reader: Reader, query: DeviceQuery): Fragment {
  const where = joined([...conditions(reader, query)], " AND ");
  const devices = query.problems ? troubled(reader) : "devices d";
  // SQLite would carry out a join that nothing uses.
  const heard = query.sort === "last_seen" || /\bp\./.test(where.text)
    ? `LEFT JOIN ${reader.from("discovery_devices", "p")} ON p.id = d.id`
    : "";
  return sql`FROM ${devices} ${heard} WHERE ${where}`;
}

/** The cheap ones first. */
function* conditions(reader: Reader, query: DeviceQuery): Generator<Fragment | string> {
  const { ids, idRange, mac, name, looseName, location, status, heardBefore, after } = query;
  const { inIds, readText, exactly } = reader.dialect;
  yield reader.inSlice("d.id");
  if (ids) yield ids.length === 0 ? "1 = 0" : { text: `d.id ${inIds}`, params: [ids] };
  if (idRange) {
    yield sql`d.id BETWEEN ${value({ id: idRange[0] })} AND ${value({ id: idRange[1] })}`;
  }
  if (status !== undefined) yield sql`d.status_id = ${value(status)}`;
  if (after) {
    const place = [...after.key === undefined ? [] : [value(after.key)], value({ id: after.id })];
    const keys = sortKeys(reader, query.sort).join(", ");
    yield sql`(${keys}) ${query.descending ? "<" : ">"} (${joined(place, ", ")})`;
  }
  if (mac !== undefined) yield sql`p.mac_address = ${value(mac)}`;
  if (heardBefore !== undefined) yield sql`p.last_seen < ${value(heardBefore)}`;
  if (name !== undefined) yield sql`${readText("d.name")} ${exactly} = ${value(name)}`;
  if (looseName !== undefined) yield like(reader, `TRIM(${readText("d.name")})`, looseName);
  if (location !== undefined) yield like(reader, readText("d.location"), location);
  if (query.overdue) {
    yield heardAnd(reader, pastTimeout("h", query.overdue.usual, query.overdue.at));
  }
  if (query.unwatched) yield unwatched(reader, query.unwatched.usual);
  if (query.untold) yield "NOT EXISTS (SELECT 1 FROM discovery_notified t WHERE t.id = d.id)";
  if (query.text !== undefined) yield search(reader, query.text);
}

/** Devices with a problem noted, and those whose MAC another device has announced. */
function troubled(reader: Reader): Fragment {
  const notes = reader.from("discovery_notes", "n");
  return sql`(
    SELECT n.id FROM ${notes} WHERE n.problems > 0 AND ${reader.inSlice("n.id")}
    UNION SELECT n.derived_id FROM ${notes} JOIN devices o ON o.id = n.id
    WHERE n.derived_id <> n.id AND ${reader.inSlice("n.derived_id")}
  ) troubled JOIN devices d ON d.id = troubled.id`;
}

/** Ok, heard, and meeting a condition on its presence `h` and its notes `n`. */
function heardAnd(reader: Reader, condition: Fragment | string): Fragment {
  return sql`${IS_OK} AND d.id IN (
    SELECT h.id FROM ${reader.from("discovery_devices", "h")}
    LEFT JOIN ${reader.from("discovery_notes", "n")} ON n.id = h.id
    WHERE ${reader.inSlice("h.id")} AND ${condition})`;
}

function unwatched(reader: Reader, usual: UsualTimeout): Fragment {
  const allHaveOne = "ms" in usual && usual.ms > 0;
  // Then only a timeout of "off" leaves a device without one, and only notes can say so.
  return heardAnd(reader, allHaveOne ? "n.lost_after < 0" : `${timeoutSql(usual)} <= 0`);
}

function search(reader: Reader, text: string): Fragment {
  const { readText, dashedId } = reader.dialect;
  const has = (...columns: string[]): Fragment =>
    like(reader, `CONCAT_WS('\n', ${columns.map(readText).join(", ")})`, text, "%");
  const id = /^[\da-f-]+$/.test(text) ? [dashedId("d.id")] : [];
  const inComponents = LISTS.map((list) =>
    sql`d.id IN (SELECT device_id FROM ${reader.from(list, "c")}
      WHERE ${reader.inSlice("device_id")} AND ${has("c.name", "type")})`
  );
  const inDevice = has("d.name", "d.description", "d.location", "p.mac_address", ...id);
  return sql`(${joined([inDevice, ...inComponents], " OR ")})`;
}

/**
 * Compares in any case with a text in lower case, which has `around` on both sides. LOWER knows
 * only ASCII on SQLite and in the C locale, so the other capitals that matter are replaced.
 */
function like({ dialect }: Reader, column: string, typed: string, around = ""): Fragment {
  const text = typed.replaceAll("ς", "σ");
  let lower = sql`LOWER(${column})`;
  for (const [other, small] of otherForms(text).slice(0, MOST_FOLDED)) {
    lower = sql`REPLACE(${lower}, ${value(other)}, ${value(small)})`;
  }
  const pattern = around + text.replace(/[!%_]/g, "!$&") + around;
  return sql`${lower} ${dialect.exactly} LIKE ${value(pattern)} ESCAPE '!'`;
}

/** For each letter of the text beyond ASCII, its capital, and for a sigma also its final form. */
function otherForms(text: string): [other: string, small: string][] {
  return [...new Set(text.match(/\P{ASCII}/gu))].flatMap((small) =>
    [small.toUpperCase(), ...small === "σ" ? ["ς"] : []]
      .filter((other) => other !== small && /^\P{ASCII}$/u.test(other))
      .map((other): [string, string] => [other, small])
  );
}
