/** Reads a database's URL. An option about TLS that the driver would ignore is refused. */
import { expected } from "../lib/errors.ts";
import type { Database, MysqlDatabase } from "../stores/database.ts";
import { sqlitePath } from "./sqlite_path.ts";
import { serverUrl } from "./values.ts";

const FORMS =
  "memory:, sqlite:PATH, mysql://USER:PASSWORD@HOST/NAME or postgres://USER:PASSWORD@HOST/NAME";
/** `user:password@tcp(host:port)/name?options`, in which nothing is percent-encoded. */
const GO_DSN =
  /^(?:mysql:\/\/|(?!\w+:\/\/))(?:([^:]*)(?::(.*))?@)?(?:(tcp[46]?|unix)\((.*?)\))\/([^?]*)(\?.*)?$/;
/** Go's driver has these, and none bears on us. */
const GO_OPTIONS =
  /^(parseTime|loc|collation|(read|write)?timeout|multiStatements|interpolateParams|allowNativePasswords)$/i;

const ABOUT_TLS = /ssl|tls|encrypt|verifyServerCert|channel_?binding/i;
/** MySQL's own option, and the two values of Go's driver. */
const MYSQL_TLS = new Map<string, MysqlDatabase["tls"]>([
  ["ssl-mode=disabled", "DISABLED"],
  ["ssl-mode=preferred", undefined],
  ["ssl-mode=required", "REQUIRED"],
  ["ssl-mode=verify_ca", "VERIFY_CA"],
  ["ssl-mode=verify_identity", "VERIFY_IDENTITY"],
  ["tls=false", "DISABLED"],
  ["tls=true", "VERIFY_IDENTITY"],
]);
/** Those of pg and libpq. */
const POSTGRES_TLS =
  /^ssl(mode|cert|key|rootcert|sni|compression|password|crl|negotiation|_m\w+)?$/;

export function database(
  text: string,
  ca?: string,
  warn: (warning: string) => void = () => {},
): Database {
  if (/^memory:$/i.test(text)) return { kind: "memory" };
  if (/^sqlite:/i.test(text)) {
    return { kind: "sqlite", path: sqlitePath(text.replace(/^sqlite:(\/\/)?/i, ""), warn) };
  }
  // A socket is given as ?host=, and a URL with a login cannot be without a host.
  const withHost = text.replace(
    /^(postgres(?:ql)?:\/\/(?:[^/?]*@)?)(?=(:\d+)?\/.*[?&]host=)/i,
    "$1localhost",
  );
  const url = fromGo(text) ??
    serverUrl(withHost, ["mysql", "mariadb", "postgres", "postgresql"], FORMS);
  return url.protocol.startsWith("postgres") ? postgres(url, ca) : mysql(url, ca);
}

function fromGo(text: string): URL | undefined {
  const dsn = GO_DSN.exec(text) ?? GO_DSN.exec(text.replace(/@\/(?=[^@]*$)/, "@tcp()/"));
  if (!dsn) return undefined;
  const [, user = "", password = "", network, address, name, options = ""] = dsn;
  const host = (network === "unix" ? "" : address).replace(/^(?=:|$)/, "127.0.0.1");
  const login = [user, password].map(encodeURIComponent).join(":");
  const url = serverUrl(`mysql://${login}@${host}/${name}${options}`, ["mysql"], FORMS);
  if (network === "unix") url.searchParams.set("socketPath", address);
  return url;
}

function mysql(url: URL, ca: string | undefined): Database {
  if (url.pathname.length < 2) expected("a database name after the host");
  const modes = new Set<MysqlDatabase["tls"]>();
  for (const [name, value] of [...url.searchParams]) {
    const isAboutTls = ABOUT_TLS.test(name) && !(name === "ssl" && value.startsWith("{"));
    if (isAboutTls || GO_OPTIONS.test(name)) url.searchParams.delete(name);
    if (!isAboutTls) continue;
    const option = `${name}=${value}`.toLowerCase();
    modes.add(MYSQL_TLS.get(option));
    if (!MYSQL_TLS.has(option) || modes.size > 1) {
      expected(
        "DATABASE_CA_FILE, or one ssl-mode of DISABLED, REQUIRED, VERIFY_CA and VERIFY_IDENTITY, " +
          `not that ${name}`,
      );
    }
  }
  const [tls] = modes;
  if (tls === "VERIFY_CA" && !ca) expected("DATABASE_CA_FILE with ssl-mode=VERIFY_CA");
  return { kind: "mysql", url, ca, tls };
}

function postgres(url: URL, ca: string | undefined): Database {
  const options = url.searchParams;
  // That is what is done anyway. With a CA or a certificate, pg goes on to verify.
  const hasFiles = ["sslrootcert", "sslcert"].some((name) => options.has(name));
  if (/^(prefer|allow)$/.test(options.get("sslmode") ?? "") && !hasFiles) options.delete("sslmode");
  const unread = [...options.keys()].find((name) =>
    ABOUT_TLS.test(name) && !POSTGRES_TLS.test(name)
  );
  if (unread && !/require|verify/.test(options.get("sslmode") ?? "")) {
    expected(`DATABASE_CA_FILE or sslmode=require, not ${unread}`);
  }
  // For libpq this means the usual list of CAs, and a full check. pg would look for such a file.
  if (options.get("sslrootcert") === "system") {
    options.delete("sslrootcert");
    options.set("sslmode", "verify-full");
  }
  // pg takes these for verify-full anyway, and warns of that at length.
  const isAlias = /^(prefer|require|verify-ca)$/.test(options.get("sslmode") ?? "");
  if (isAlias && options.get("uselibpqcompat") !== "true") options.set("sslmode", "verify-full");
  const schema = options.get("schema");
  const searchPath = schema
    ? `"${schema.replaceAll('"', '""')}"`
    : options.get("search_path") ?? options.get("currentSchema") ?? undefined;
  return { kind: "postgres", url, ca, searchPath };
}
