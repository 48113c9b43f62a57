/** Finds the rows of other tables that refer to ours, by the foreign keys that are there now. */
import { unique } from "../../lib/lists.ts";
import { noReferrers, REFERABLE, type Referrers, type RowIds } from "../../registry/referrers.ts";
import type { Connection, Dialect } from "./dialect.ts";
import { idChunks, type Reader } from "./read.ts";

export interface ForeignKey {
  /** The table that has it, for people and for SQL. */
  name: string;
  quoted: string;
  parent: string;
  /** Quoted, each with the parent's column that it matches. */
  columns: [own: string, parents: string][];
  /** False if we lack a right, or see only some of its rows. */
  isReadable: boolean;
}

/** All to our three tables, but for those that tie a component to its device. */
export async function foreignKeys(connection: Connection, dialect: Dialect): Promise<ForeignKey[]> {
  const rows = await connection.query(dialect.foreignKeys);
  const byKey = Map.groupBy(rows, ([key, name]) => `${key} ${name}`);
  const keys = [...byKey.values()].map((parts): ForeignKey => {
    const [, name, quoted, parent] = parts[0].map(String);
    const columns = parts.map((
      [, , , , own, parents],
    ): [string, string] => [`${own}`, `${parents}`]);
    return { name, quoted, parent, columns, isReadable: parts.every((part) => Number(part[6])) };
  }).filter(({ name, columns: [[own]] }) =>
    !/^(sensors|actors) \W?device_id\W?$/i.test(`${name} ${own}`)
  );
  for (const key of keys) key.isReadable &&= await dialect.mayRead?.(connection, key) ?? true;
  return keys;
}

/** Locks nothing. With `fresh`, it sees all that is committed, whenever the transaction began. */
export async function referrers(reader: Reader, ids: RowIds, fresh = false): Promise<Referrers> {
  const { connection, dialect } = reader;
  const found = noReferrers();
  if (isEmpty(ids)) return found;
  const keys = await foreignKeys(connection, dialect);
  for (const table of REFERABLE) {
    for (const key of keys.filter(({ parent }) => parent === table)) {
      for (const id of await referredTo(reader, key, ids[table] ?? [], fresh)) {
        found[table].set(id, unique([...found[table].get(id) ?? [], key.name]).sort());
      }
    }
  }
  return found;
}

/**
 * As {@link referrers}. Those that nothing refers to are locked so that nothing can begin to, and
 * then looked at again. The others are not, since readings for them may be coming in all the time.
 */
export async function referrersLockingTheRest(reader: Reader, ids: RowIds): Promise<Referrers> {
  const { connection, dialect } = reader;
  const found = await referrers(reader, ids);
  const rest: RowIds = {};
  for (const table of REFERABLE) {
    const free = rest[table] = ids[table]?.filter((id) => !found[table].has(id)) ?? [];
    if (free.length > 0 && dialect.keepKeysOff) await connection.query(dialect.keepKeysOff(table));
    await reader.byIds(table, "id", "1", free, dialect.forDelete);
  }
  const since = await referrers(reader, rest, true);
  for (const table of REFERABLE) {
    for (const [id, tables] of since[table]) found[table].set(id, tables);
  }
  return found;
}

async function referredTo(
  { connection, dialect }: Reader,
  { quoted, parent, columns, isReadable }: ForeignKey,
  ids: string[],
  fresh: boolean,
): Promise<string[]> {
  if (!isReadable) return ids;
  const matches = columns.map(([own, parents]) => `c.${own} = p.${parents}`).join(" AND ");
  // Unlike EXISTS, this is never made into a pass over all the readings.
  const first = `SELECT 1 FROM ${quoted} c WHERE ${matches} LIMIT 1 ${
    fresh ? dialect.freshly : ""
  }`;
  const sql = `SELECT ${dialect.readId("p.id")} FROM ${parent} p ` +
    `WHERE p.id ${dialect.inIds} AND (${first}) IS NOT NULL`;
  const found: string[] = [];
  for (const some of idChunks(ids)) {
    for (const [id] of await connection.query(sql, [some])) found.push(String(id));
  }
  return found;
}

function isEmpty(ids: RowIds): boolean {
  return Object.values(ids).every(({ length }) => length === 0);
}
