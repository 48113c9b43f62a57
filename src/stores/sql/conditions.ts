/** From a query to the FROM and WHERE that select its devices. */
import { type ListeningTime, toMs, type WallTime } from "../../lib/clock.ts";
import { LISTS, STATUS } from "../../protocol/announcement.ts";
import { hexDigitsIn, idsStartingWith } from "../../protocol/ids.ts";
import {
  type DeviceQuery,
  type Filter,
  isByTime,
  type Unsteady,
  type UsualTimeout,
  type Watch,
} from "../../registry/queries.ts";
import { BEATS_TO_SHOW, withoutPadding } from "../../registry/records.ts";
import { type Fragment, joined, sql, value } from "./fragment.ts";
import { like } from "./like.ts";
import { beatsIn, type Reader } from "./read.ts";

/** A sort key goes into a cursor, and MySQL sorts by the start of a text only. */
const KEY_CHARACTERS = 100;

const WAS_HEARD = "p.mac_address <> ''";
const IS_OK = `d.status_id = ${STATUS.ok}`;

/** What the devices are ordered by, before the id. Undefined for the id alone. */
export function sortKey(
  reader: Reader,
  { sort, ranking }: DeviceQuery,
): Fragment | string | undefined {
  const startOf = (column: string): string =>
    `SUBSTR(LOWER(TRIM(COALESCE(${reader.dialect.readText(column)}, ''))), 1, ${KEY_CHARACTERS})`;
  if (sort === undefined) return undefined;
  if (isByTime(sort)) return `COALESCE(p.${sort}, 0)`;
  if (sort !== "status") return startOf(`d.${sort}`);
  if (!ranking) throw new TypeError("the order of status needs a ranking");
  return sql`CONCAT(CASE WHEN ${expected(ranking.now)} THEN '3'
    WHEN d.status_id = ${`${STATUS.lost}`} THEN '0'
    WHEN ${overdue(ranking)} THEN '1'
    WHEN ${hasProblems(reader)} OR ${unsteady(reader, ranking.unsteady)} THEN '2'
    ELSE '3' END, ${startOf("d.name")})`;
}

/** What a query may join to `devices d`: its presence `p`, and its notes `n`. */
type Join = "presence" | "notes";

/** For each filter that reads more than `devices`, what it reads. */
const READS: { [Name in keyof Filter]: Join[] } = {
  mac: ["presence"],
  phrases: ["presence"],
  heardBefore: ["presence"],
  countedUpTo: ["presence"],
  problems: ["notes"],
  mutedAt: ["notes"],
  overdue: ["presence", "notes"],
  unwatched: ["presence", "notes"],
};

/** Only what is read is joined, since SQLite would carry out a join that nothing uses. */
export function matching(reader: Reader, query: DeviceQuery, selected: Join[] = []): Fragment {
  const joins = new Set(selected);
  if (isByTime(query.sort)) joins.add("presence");
  if (query.sort === "status") joins.add("presence").add("notes");
  for (const name of Object.keys(READS) as (keyof Filter)[]) {
    if (query[name] !== undefined) READS[name]?.forEach((join) => joins.add(join));
  }
  const tables = ["devices d"];
  if (joins.has("presence")) {
    tables.push(`LEFT JOIN ${reader.from("discovery_devices", "p")} ON p.id = d.id`);
  }
  if (joins.has("notes")) {
    tables.push(`LEFT JOIN ${reader.from("discovery_notes", "n")} ON n.id = d.id`);
  }
  return sql`FROM ${joined(tables, " ")} WHERE ${joined([...conditions(reader, query)], " AND ")}`;
}

/** The cheap ones first. */
function* conditions(reader: Reader, query: DeviceQuery): Generator<Fragment | string> {
  const { ids, idRange, mac, name, looseName, location, status, heardBefore, after } = query;
  const { inIds, readText, exactly } = reader.dialect;
  yield reader.inSlice("d.id");
  if (ids) yield ids.length === 0 ? "1 = 0" : { text: `d.id ${inIds}`, params: [ids] };
  if (idRange) yield idWithin(idRange);
  if (status !== undefined) yield sql`d.status_id = ${value(status)}`;
  if (after) {
    const place = [...after.key === undefined ? [] : [value(after.key)], value({ id: after.id })];
    const key = sortKey(reader, query);
    const keys = key ? sql`${key}, d.id` : "d.id";
    yield sql`(${keys}) ${query.descending ? "<" : ">"} (${joined(place, ", ")})`;
  }
  if (mac !== undefined) yield sql`p.mac_address = ${value(mac)}`;
  if (heardBefore !== undefined) yield sql`${WAS_HEARD} AND p.last_seen < ${value(heardBefore)}`;
  if (query.countedUpTo !== undefined) {
    yield sql`p.heard_at <= ${whole(Math.max(toMs(query.countedUpTo), 0))}`;
  }
  if (name !== undefined) yield sql`${readText("d.name")} ${exactly} = ${value(name)}`;
  if (looseName !== undefined) yield like(reader, `TRIM(${readText("d.name")})`, looseName);
  if (location !== undefined) {
    yield like(reader, `TRIM(COALESCE(${readText("d.location")}, ''))`, withoutPadding(location));
  }
  if (query.problems) yield hasProblems(reader);
  if (query.overdue) yield overdue(query.overdue);
  if (query.unwatched) yield unwatched(query.unwatched.usual);
  if (query.unsteady) yield unsteady(reader, query.unsteady);
  if (query.mutedAt !== undefined) yield muted(query.mutedAt);
  if (query.expectedAt !== undefined) yield expected(query.expectedAt, reader);
  if (query.notExpectedAt !== undefined) yield sql`NOT ${expected(query.notExpectedAt, reader)}`;
  for (const [i, phrase] of query.phrases?.entries() ?? []) {
    yield search(reader, phrase, ids !== undefined || i > 0);
  }
}

/** It has a problem noted, or it is one of two devices with one MAC. */
export function hasProblems(reader: Reader): Fragment {
  const twin = (which: string): Fragment =>
    sql`d.id IN (SELECT ${which} FROM ${reader.from("discovery_notes", "m")}
      JOIN devices o ON o.id = m.id JOIN devices t ON t.id = m.derived_id
      LEFT JOIN ${reader.from("discovery_devices", "a")} ON a.id = m.id
      LEFT JOIN ${reader.from("discovery_devices", "b")} ON b.id = m.derived_id
    WHERE m.derived_id <> m.id AND (b.id IS NULL OR b.mac_address = a.mac_address)
      AND ${reader.inSlice(which)})`;
  return sql`(n.problems > 0 OR ${twin("m.derived_id")} OR n.derived_id <> d.id AND ${
    twin("m.id")
  })`;
}

function muted(now: WallTime): Fragment {
  return sql`n.muted_from <= ${whole(now)} AND n.muted_until > ${whole(now)}`;
}

/**
 * As `isExpected` in `liveness/expected.ts` has it. Given a reader, it needs no notes `n`, and
 * reads only those of lost devices.
 */
export function expected(now: WallTime, reader?: Reader): Fragment {
  const isNoted = sql`(n.id IS NOT NULL AND (n.excused_until > 0 OR ${muted(now)}))`;
  const notes = reader?.from("discovery_notes", "n");
  const condition = notes
    ? sql`EXISTS (SELECT 1 FROM ${notes} WHERE n.id = d.id AND ${isNoted})`
    : isNoted;
  return sql`(COALESCE(d.status_id, 0) = ${`${STATUS.lost}`} AND ${condition})`;
}

function unsteady(reader: Reader, { losses, from, to }: Unsteady): Fragment {
  return sql`d.id IN (
    SELECT h.device_id FROM ${reader.from("discovery_history", "h")}
    WHERE h.type = 'lost' AND h.changed_at > ${whole(from)} AND h.changed_at < ${whole(to)}
      AND h.is_own_loss = 1 AND ${reader.inSlice("h.device_id")}
    GROUP BY h.device_id HAVING COUNT(*) >= ${value(losses)})`;
}

/** From its notes `n`, if it has any. Zero or less is never. */
export function notedTimeout(usual: UsualTimeout, otherwise = "0"): string {
  const learnt = "intervals" in usual ? `n.rhythm * ${usual.intervals}` : otherwise;
  return `COALESCE(NULLIF(n.lost_after, 0), ${learnt}, 0)`;
}

/** As `timeoutOf` in `liveness/deadline.ts` has it. */
function timeoutSql(usual: UsualTimeout): string {
  if (!("ms" in usual)) return notedTimeout(usual);
  const leastBeats = usual.needsHeartbeat ? BEATS_TO_SHOW : 1;
  return notedTimeout(usual, `CASE WHEN ${beatsIn("p")} >= ${leastBeats} THEN ${usual.ms} END`);
}

/** As `silenceMs` in `liveness/deadline.ts` has it. */
export function overdue({ usual, at }: Watch): Fragment {
  const timeout = timeoutSql(usual);
  const byListening = sql`p.heard_at > 0 AND p.heard_at + ${timeout} <= ${
    whole(toMs(at.listened))
  }`;
  const byClock = sql`p.heard_at <= ${whole(toMs(at.unbrokenFrom))}
    AND ${WAS_HEARD} AND p.last_seen + ${timeout} <= ${whole(at.wall)}`;
  return sql`${IS_OK} AND ${timeout} > 0 AND (${byListening} OR ${byClock})`;
}

/** A device that the sweep must look at. */
export function silent(usual: UsualTimeout, upTo: ListeningTime, now: WallTime): Fragment {
  const timeout = timeoutSql(usual);
  const mayHaveOverslept = sql`d.status_id = ${`${STATUS.lost}`}
    AND n.excused_until BETWEEN 1 AND ${whole(now)}`;
  return sql`(${mayHaveOverslept} OR ${IS_OK} AND (p.heard_at = 0 OR (p.id IS NULL AND n.lost_after > 0)
    OR (${timeout} > 0 AND p.heard_at + ${timeout} <= ${whole(toMs(upTo))})))`;
}

/** Postgres compares a column of whole numbers with no other. */
function whole(number: number): Fragment {
  return value(Math.floor(Math.min(number, Number.MAX_SAFE_INTEGER)));
}

export function unwatched(usual: UsualTimeout): string {
  return `${IS_OK} AND ${timeoutSql(usual)} <= 0`;
}

function idWithin([least, greatest]: [string, string]): Fragment {
  return sql`d.id BETWEEN ${value({ id: least })} AND ${value({ id: greatest })}`;
}

/** For all devices, one pass over the components is quickest. Once it `isNarrowed`, each looks up its own. */
function search(reader: Reader, phrase: string, isNarrowed: boolean): Fragment {
  const has = (...columns: string[]): Fragment =>
    like(
      reader,
      `CONCAT_WS('\n', ${columns.map(reader.dialect.readText).join(", ")})`,
      phrase,
      "%",
    );
  const inComponents = LISTS.map((list) => {
    const matches = sql`FROM ${reader.from(list, "c")} WHERE ${has("c.name", "type")}`;
    return isNarrowed
      ? sql`EXISTS (SELECT 1 ${matches} AND device_id = d.id)`
      : sql`d.id IN (SELECT device_id ${matches} AND ${reader.inSlice("device_id")})`;
  });
  const digits = hexDigitsIn(phrase);
  const byKey = digits === undefined || digits.length > 32 ? [] : [
    sql`REPLACE(COALESCE(p.mac_address, ''), ':', '') LIKE ${value(`%${digits}%`)}`,
    idWithin(idsStartingWith(digits)),
  ];
  const inDevice = has("d.name", "d.description", "d.location");
  return sql`(${joined([...byKey, inDevice, ...inComponents], " OR ")})`;
}
