/** Supabase gives every new table to the roles of its Data API, which anyone on the web can use. */
import type { Connection } from "./dialect.ts";

const WEB_ROLES = "r.rolname IN ('anon', 'authenticated') AND r.rolname <> current_user";
const OUR_OWN = "c.relname LIKE 'discovery!_%' ESCAPE '!' AND c.relkind = 'r' " +
  "AND pg_table_is_visible(c.oid)";

function selecting(tables: string[], condition: string): string {
  const named = tables.map((table) => `c.oid = to_regclass('${table}')`);
  return "SELECT string_agg(DISTINCT c.oid::regclass::text, ', '), " +
    "string_agg(DISTINCT r.rolname::text, ', ') FROM pg_class c, pg_roles r " +
    `WHERE (${[OUR_OWN, ...named].join(" OR ")}) AND ${WEB_ROLES} AND ${condition}`;
}

/** Takes their rights to the tables that were just `created`, and to all that are ours alone. */
export async function closeToTheWeb(connection: Connection, created: string[]): Promise<void> {
  const mayRevoke = "pg_has_role(c.relowner, 'USAGE')";
  const [[tables, roles]] = await connection.query(selecting(created, mayRevoke));
  if (tables) await connection.query(`REVOKE ALL ON ${tables} FROM ${roles}`);
}

export async function openToTheWeb(connection: Connection): Promise<string[]> {
  const isOpen = "NOT c.relrowsecurity AND " +
    "has_table_privilege(r.oid, c.oid, 'SELECT, INSERT, UPDATE, DELETE')";
  const [[tables, roles]] = await connection.query(
    selecting(["devices", "sensors", "actors"], isOpen),
  );
  if (!tables) return [];
  return [
    `the roles of Supabase's Data API can use the registry, and so may anyone on the web. Unless ` +
    `an application of yours needs that, have the owner run: REVOKE ALL ON ${tables} FROM ${roles}`,
  ];
}
