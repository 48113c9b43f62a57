/** Reads a database's URL in the forms that people paste from other programs. */
import { expected } from "../lib/errors.ts";
import type { Database, MysqlDatabase } from "../stores/database.ts";
import { sqlitePath } from "./sqlite_path.ts";
import { pemFile, serverUrl } from "./values.ts";

const FORMS =
  "memory:, sqlite:PATH, mysql://USER:PASSWORD@HOST/NAME or postgres://USER:PASSWORD@HOST/NAME";
/** `user:password@tcp(host:port)/name?options`, in which nothing is percent-encoded. */
const GO_DSN =
  /^(?:mysql:\/\/|(?!\w+:\/\/))(?:([^:]*)(?::(.*))?@)?(?:(tcp[46]?|unix)\((.*?)\))\/([^?]*)(\?.*)?$/;
/** Go's driver has these, and none bears on us. */
const GO_OPTIONS =
  /^(parseTime|loc|collation|(read|write)?timeout|multiStatements|interpolateParams|allowNativePasswords)$/i;

const ABOUT_TLS = /ssl|tls|encrypt|verifyServerCert|channel_?binding/i;
const OFF = /^(false|0|no|off|disabled?|none)$/i;
/** Of several options, the last in this list wins. */
const TLS_VALUES: [RegExp, MysqlDatabase["tls"]][] = [
  [/^prefer(red)?$/i, undefined],
  [OFF, "DISABLED"],
  [/^(required?|(skip|no)-verify|accept_invalid_certs)$/i, "REQUIRED"],
  [/^verify.?ca$/i, "VERIFY_CA"],
  [/^(verify.?(identity|full)|true|1|yes|on|strict|)$/i, "VERIFY_IDENTITY"],
];

export function database(
  text: string,
  ca?: string,
  warn: (warning: string) => void = () => {},
): Database {
  if (/^memory:(\/\/)?$/i.test(text)) return { kind: "memory" };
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

/** Takes out other drivers' TLS options, which mysql2 would ignore and connect in plain text. */
function mysql(url: URL, ca: string | undefined): Database {
  if (url.pathname.length < 2) expected("a database name after the host");
  let strongest = 0;
  for (const [name, value] of [...url.searchParams]) {
    const rank = TLS_VALUES.findIndex(([pattern]) => pattern.test(value));
    const isOwn = name === "ssl" && rank < 0;
    if (isOwn || !(ABOUT_TLS.test(name) || GO_OPTIONS.test(name))) continue;
    url.searchParams.delete(name);
    if (/^ssl[-_]?ca$/i.test(name)) ca ??= pemFile(value);
    // Not verifying is no wish for plain text.
    else if (/verify/i.test(name) && OFF.test(value)) continue;
    else if (rank >= 0 && ABOUT_TLS.test(name)) strongest = Math.max(strongest, rank);
    else if (ABOUT_TLS.test(name)) {
      expected(
        `DATABASE_CA_FILE, or ssl-mode=REQUIRED, VERIFY_CA or VERIFY_IDENTITY, not that ${name}`,
      );
    }
  }
  const [, tls] = TLS_VALUES[strongest];
  if (tls === "VERIFY_CA" && !ca) expected("DATABASE_CA_FILE with ssl-mode=VERIFY_CA");
  return { kind: "mysql", url, ca, tls };
}

function postgres(url: URL, ca: string | undefined): Database {
  const options = url.searchParams;
  // That is what is done anyway. With a CA or a certificate, pg goes on to verify.
  const hasFiles = ["sslrootcert", "sslcert"].some((name) => options.has(name));
  if (/^(prefer|allow)$/.test(options.get("sslmode") ?? "") && !hasFiles) options.delete("sslmode");
  const isOff = (value: string | null): boolean => OFF.test(value ?? "off");
  // What libpq has for tuning TLS does not ask for it.
  const tuning = /^ssl(sni|compression|password|crl|_m.._protocol|negotiation|cert|key|rootcert)/;
  const asked = [...options].some(([name, value]) =>
    ABOUT_TLS.test(name) && !tuning.test(name) && !isOff(value) && value !== "prefer"
  );
  if (asked && isOff(options.get("sslmode") ?? options.get("ssl"))) {
    options.set("sslmode", "verify-full");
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
