/** Questions about the whole fleet. */
import { STATUS } from "../../protocol/announcement.ts";
import type { Claim, DeviceQuery, Filter, Place } from "../../registry/store.ts";
import type { Param } from "./dialect.ts";
import { timeoutSql } from "./liveness.ts";
import { idChunks, Reader, toId } from "./read.ts";

type Sql = [text: string, ...params: Param[]];

/** Each nests the statement one deeper. */
const MOST_FOLDED = 30;

const UNTOLD: Sql = ["NOT EXISTS (SELECT 1 FROM discovery_notified t WHERE t.id = d.id)"];

function timeoutConditions({ overdue, unwatched }: Filter): Sql[] {
  const isOk = `d.status_id = ${STATUS.ok}`;
  if (unwatched) return [[`${isOk} AND p.id IS NOT NULL AND ${timeoutSql(unwatched.usual)} <= 0`]];
  if (!overdue) return [];
  const timeout = timeoutSql(overdue.usual);
  return [[`${isOk} AND ${timeout} > 0 AND p.last_seen + ${timeout} <= ?`, overdue.at]];
}

export class Finder extends Reader {
  async find(query: DeviceQuery): Promise<Place[]> {
    const { sort, descending, after, limit = Number.MAX_SAFE_INTEGER } = query;
    const { readId, readText } = this.dialect;
    // Cut short, because it goes into a cursor, and MySQL sorts by the start of a text only.
    const name = `SUBSTR(LOWER(COALESCE(${readText("d.name")}, '')), 1, 100)`;
    const sortKeys = { name, last_seen: "COALESCE(p.last_seen, 0)" };
    const keys = sort ? [sortKeys[sort], "d.id"] : ["d.id"];
    const [from, ...params] = this.#matching(
      query,
      after && [
        `(${keys.join(", ")}) ${descending ? "<" : ">"} (${keys.map(() => "?").join(", ")})`,
        ...after.key === undefined ? [] : [after.key],
        { id: after.id },
      ],
    );
    const order = keys.map((key) => descending ? `${key} DESC` : key).join(", ");
    const sql = `SELECT ${readId("d.id")}, ${sort ? keys[0] : 0} ${from} ORDER BY ${order} LIMIT ?`;
    return (await this.connection.query(sql, [...params, limit])).map(([id, key]) => (
      { id: toId(id), key: sort && (sort === "name" ? String(key) : Number(key)) }
    ));
  }

  async counts(filter: Filter): Promise<Map<number, number>> {
    const [from, ...params] = this.#matching(filter);
    const sql = `SELECT d.status_id, COUNT(*) ${from} GROUP BY d.status_id`;
    const rows = await this.connection.query(sql, params);
    return new Map(rows.map(([status, count]) => [Number(status), Number(count)]));
  }

  async claims(ids: string[]): Promise<Claim[]> {
    const { readId, inIds } = this.dialect;
    const notes = this.from("discovery_notes", "n");
    const select = (derived: string, from: string): string =>
      `SELECT ${readId("d.id")}, ${readId(derived)}, p.last_seen FROM ${from} ` +
      `LEFT JOIN ${this.from("discovery_devices", "p")} ON p.id = d.id WHERE ${derived} ${inIds}`;
    const sql = `${select("n.derived_id", `${notes} JOIN devices d ON d.id = n.id`)} UNION ALL ` +
      `${select("d.id", `devices d LEFT JOIN ${notes} ON n.id = d.id`)} AND n.id IS NULL`;
    const claims: Claim[] = [];
    for (const chunk of idChunks(ids)) {
      for (const [id, derived, seen] of await this.connection.query(sql, [chunk, chunk])) {
        claims.push({ id: toId(id), derivedId: toId(derived), last_seen: Number(seen) });
      }
    }
    return claims;
  }

  /** FROM and WHERE, over `devices d`, their presence `p` and their notes `n`. */
  #matching(filter: DeviceQuery, more?: Sql): Sql {
    const { ids, idRange, mac, name, status, text, heardBefore, problems } = filter;
    const { inIds, readText, exactly } = this.dialect;
    const given = (sql: string, param: Param | undefined): Sql[] =>
      param === undefined ? [] : [[sql, param]];
    const conditions: Sql[] = [
      more ?? ["1 = 1"],
      ...ids?.length === 0 ? given("1 = ?", 0) : given(`d.id ${inIds}`, ids),
      ...given("d.id >= ?", idRange && { id: idRange[0] }),
      ...given("d.id <= ?", idRange && { id: idRange[1] }),
      ...given("p.mac_address = ?", mac),
      ...given(`${readText("d.name")} ${exactly} = ?`, name),
      ...given("d.status_id = ?", status),
      ...given("p.last_seen < ?", heardBefore),
      ...timeoutConditions(filter),
      ...filter.untold ? [UNTOLD] : [],
      ...text === undefined ? [] : [this.#search(text)],
    ];
    const notes = this.from("discovery_notes", "n");
    const devices = !problems ? "devices d" : `(SELECT n.id FROM ${notes} WHERE n.problems > 0 ` +
      `UNION SELECT n.derived_id FROM ${notes} JOIN devices o ON o.id = n.id ` +
      "WHERE n.derived_id <> n.id) troubled JOIN devices d ON d.id = troubled.id";
    const where = conditions.map(([sql]) => sql).join(" AND ");
    // SQLite would carry out a join that nothing uses.
    const heard = filter.sort === "last_seen" || /\bp\./.test(where)
      ? `LEFT JOIN ${this.from("discovery_devices", "p")} ON p.id = d.id`
      : "";
    const noted = filter.overdue || filter.unwatched ? `LEFT JOIN ${notes} ON n.id = d.id` : "";
    const params = conditions.flatMap(([, ...all]) => all);
    return [`FROM ${devices} ${heard} ${noted} WHERE ${where}`, ...params];
  }

  /** LOWER knows only ASCII on SQLite and in the C locale, so other capitals are replaced. */
  #search(typed: string): Sql {
    const { readText, dashedId, exactly } = this.dialect;
    const text = typed.replaceAll("ς", "σ");
    const folds = [...new Set(text.match(/\P{ASCII}/gu))]
      .flatMap((small) => [[small.toUpperCase(), small], ...small === "σ" ? [["ς", small]] : []])
      .filter(([big, small]) => big !== small && /^\P{ASCII}$/u.test(big)).slice(0, MOST_FOLDED);
    const has = (...columns: string[]): string => {
      const joined = `LOWER(CONCAT_WS('\n', ${columns.map(readText).join(", ")}))`;
      return `${
        folds.reduce((sql) => `REPLACE(${sql}, ?, ?)`, joined)
      } ${exactly} LIKE ? ESCAPE '!'`;
    };
    const id = /^[\da-f-]+$/.test(text) ? [dashedId("d.id")] : [];
    const places = [
      has("d.name", "d.description", "d.location", "p.mac_address", ...id),
      `d.id IN (SELECT device_id FROM ${this.from("sensors", "c")} WHERE ${has("c.name", "type")})`,
      `d.id IN (SELECT device_id FROM ${this.from("actors", "c")} WHERE ${has("c.name", "type")})`,
    ];
    const params = [...folds.flat(), `%${text.replace(/[!%_]/g, "!$&")}%`];
    return [`(${places.join(" OR ")})`, ...places.flatMap(() => params)];
  }
}
