/**
 * How each database lists the foreign keys to our three tables. A row is a column of a key:
 * the key's id; its table's name, plain and quoted; the parent; both columns, quoted; and whether
 * all of the table can be read.
 */
import type { Connection } from "./dialect.ts";

const PARENTS = "('devices', 'sensors', 'actors')";

const doubleQuoted = (name: string): string => `'"' || replace(${name}, '"', '""') || '"'`;
/** A key that names no column means the parent's primary key. */
const PARENTS_COLUMN = `COALESCE(k."to", (SELECT name FROM pragma_table_info(k."table")
  WHERE pk = k.seq + 1 AND EXISTS (SELECT 1 FROM pragma_foreign_key_list(m.name) o
    WHERE o.id = k.id AND o.seq > 0)), 'id')`;

export const SQLITE_KEYS = `SELECT k.id, m.name, ${doubleQuoted("m.name")}, LOWER(k."table"),
    ${doubleQuoted('k."from"')}, ${doubleQuoted(PARENTS_COLUMN)}, 1
  FROM sqlite_schema m, pragma_foreign_key_list(m.name) k
  WHERE m.type = 'table' AND LOWER(k."table") IN ${PARENTS}`;

/** The tables that may forbid a delete from the one that is given, also at the end of a cascade. */
export const SQLITE_FORBIDDING = `WITH RECURSIVE
  keys AS (SELECT m.name, LOWER(k."table") AS parent, k.on_delete
    FROM sqlite_schema m, pragma_foreign_key_list(m.name) k WHERE m.type = 'table'),
  deleted (name) AS (SELECT ? UNION SELECT LOWER(keys.name) FROM keys, deleted
    WHERE parent = deleted.name AND on_delete = 'CASCADE')
  SELECT DISTINCT name FROM keys
  WHERE parent IN deleted AND on_delete IN ('RESTRICT', 'NO ACTION')
    AND name NOT IN ('sensors', 'actors')`;

/** A partition has a copy of its table's key, and its rows are read through that table. */
export const POSTGRES_KEYS = `SELECT k.oid, k.conrelid::regclass::text, k.conrelid::regclass::text,
    p.relname, quote_ident(own.attname), quote_ident(parents.attname),
    (has_schema_privilege(c.relnamespace, 'USAGE') AND NOT row_security_active(c.oid)
      AND has_column_privilege(c.oid, own.attnum, 'SELECT'))::int
  FROM pg_constraint k
    JOIN pg_class c ON c.oid = k.conrelid
    JOIN pg_class p ON p.oid = k.confrelid
    CROSS JOIN unnest(k.conkey, k.confkey) AS pair (own, parents)
    JOIN pg_attribute own ON own.attrelid = c.oid AND own.attnum = pair.own
    JOIN pg_attribute parents ON parents.attrelid = p.oid AND parents.attnum = pair.parents
  WHERE k.confrelid IN (to_regclass('devices'), to_regclass('sensors'), to_regclass('actors'))
    AND NOT EXISTS (SELECT 1 FROM pg_inherits i JOIN pg_constraint o ON o.conrelid = i.inhparent
      WHERE i.inhrelid = k.conrelid AND o.confrelid = k.confrelid)`;

const backQuoted = (name: string): string => `CONCAT('\`', REPLACE(${name}, '\`', '\`\`'), '\`')`;

export const MYSQL_KEYS = `SELECT constraint_name,
    IF(table_schema = DATABASE(), table_name, CONCAT(table_schema, '.', table_name)),
    CONCAT(${backQuoted("table_schema")}, '.', ${backQuoted("table_name")}),
    LOWER(referenced_table_name), ${backQuoted("column_name")},
    ${backQuoted("referenced_column_name")}, 1
  FROM information_schema.key_column_usage
  WHERE table_schema NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')
    AND referenced_table_schema = DATABASE() AND referenced_table_name IN ${PARENTS}`;

/** The rights to the database, to a table and to a column. */
const MYSQL_DENIED = [1044, 1142, 1143];
/** No such database, and no such table. */
const MYSQL_ABSENT = [1049, 1146];

async function mysqlMaySelect(
  connection: Connection,
  what: string,
  from: string,
): Promise<boolean> {
  try {
    await connection.query(`SELECT ${what} FROM ${from} LIMIT 0`);
  } catch (error) {
    const { errno = 0 } = error as { errno?: number };
    if (MYSQL_DENIED.includes(errno)) return false;
    if (!MYSQL_ABSENT.includes(errno)) throw error;
  }
  return true;
}

export function mysqlMayRead(
  connection: Connection,
  key: { quoted: string; columns: string[][] },
): Promise<boolean> {
  return mysqlMaySelect(connection, key.columns.map(([own]) => own).join(), key.quoted);
}

/** MySQL shows only the keys of tables that an account has a right to. A missing one tells if it has all. */
export async function mysqlUnseenKeys(connection: Connection): Promise<string | undefined> {
  const absent = "discovery_no_such_name";
  if (!await mysqlMaySelect(connection, "1", absent)) return "some tables of this database";
  if (!await mysqlMaySelect(connection, "1", `${absent}.${absent}`)) return "other databases";
}
