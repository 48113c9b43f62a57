/** Says which GRANT an account lacks. */
import type { Connection, Dialect, Grants } from "./dialect.ts";

export class Denied extends Error {
  constructor(message: string, readonly lacks: keyof Grants, options?: ErrorOptions) {
    super(message, options);
  }
}

/** It ends any open transaction. */
export async function grantCure(
  connection: Connection,
  dialect: Dialect,
  lacks: keyof Grants,
): Promise<string> {
  if (!dialect.grants) return "start the worker, or run migrate";
  await connection.query("ROLLBACK");
  const { tables, rows } = await dialect.grants(connection);
  if (lacks === "rows") return `have its owner run: ${rows}`;
  return `the worker creates them if its account may: ${tables}. ` +
    `Or run migrate with an account that may, and then: ${rows}`;
}
