/** Other programs' tables in a SQLite registry, which a restore would leave behind. */
import { existsSync } from "node:fs";
import { REFERABLE } from "../../registry/referrers.ts";
import { isDamage } from "../sql/sqlite.ts";
import { SqliteFile } from "../sql/sqlite_file.ts";

export interface LeftBehind {
  name: string;
  hasRows: boolean;
}

/** The tables of `live` that `backup` lacks, or has with other rows. */
export function tablesLeftBehind(live: string, backup: string): LeftBehind[] {
  const saved = rowsByTable(backup);
  return [...rowsByTable(live)].filter(([name, rows]) =>
    !saved.has(name) || (rows > 0 && saved.get(name) !== rows)
  )
    .map(([name, rows]) => ({ name, hasRows: rows > 0 }));
}

/** A table that cannot be counted is taken to have rows. */
function rowsByTable(path: string): Map<string, number> {
  const counts = new Map<string, number>();
  if (!existsSync(path)) return counts;
  try {
    using database = new SqliteFile(path, true).open();
    const all = database.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'").all();
    for (const name of all.map(({ name }) => String(name)).filter(isAnothers)) {
      try {
        const sql = `SELECT COUNT(*) AS count FROM "${name.replaceAll('"', '""')}"`;
        counts.set(name, Number(database.prepare(sql).get()?.count));
      } catch {
        counts.set(name, Infinity);
      }
    }
  } catch (error) {
    if (!isDamage(error)) throw error;
  }
  return counts;
}

function isAnothers(table: string): boolean {
  return !/^(sqlite|discovery)_/.test(table) &&
    !REFERABLE.some((own) => own === table.toLowerCase());
}
