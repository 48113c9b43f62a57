/** From a MySQL address to mysql2's options. */
import type { ConnectionOptions } from "mysql2";
import { unbracketed } from "../../lib/address.ts";
import type { MysqlDatabase } from "../database.ts";
import { DEADLINE_MS } from "./dialect.ts";

export function mysqlOptions({ url, ca, tls }: MysqlDatabase): ConnectionOptions {
  const query = Object.fromEntries([...url.searchParams].map(([k, text]) => [k, option(k, text)]));
  const ssl = typeof query.ssl === "object" ? query.ssl : {};
  const verifyIdentity = tls === "VERIFY_IDENTITY" || (!!ca && tls !== "VERIFY_CA");
  const isRequired = !!ca || (tls !== undefined && tls !== "DISABLED");
  const rejectUnauthorized = tls !== "REQUIRED" || !!ca || query.ssl !== undefined;
  return {
    host: unbracketed(url.hostname),
    port: Number(url.port || 3306),
    user: decodeURIComponent(url.username),
    password: decodeURIComponent(url.password),
    database: decodeURIComponent(url.pathname.slice(1)),
    connectTimeout: DEADLINE_MS,
    // Without it there is no login to a stock MySQL 8 over plain TCP. Go's driver does the same.
    allowPublicKeyRetrieval: true,
    ...query,
    ...isRequired && {
      ssl: { ...ssl, ...ca && { ca }, ...verifyIdentity && { verifyIdentity }, rejectUnauthorized },
    },
    charset: "utf8mb4",
    rowsAsArray: true,
    trace: false,
  };
}

/** As mysql2 reads a URL's options, JSON where it is JSON; but a password of 1234 is no number. */
function option(name: string, text: string): unknown {
  try {
    const value = JSON.parse(text);
    const isText = /^(user|password\d?|database|host|socketPath)$/.test(name);
    return isText && typeof value !== "string" ? text : value;
  } catch {
    return text;
  }
}
