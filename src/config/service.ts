/** Lets the installed command use the settings of the installed service, from any folder. */
import { existsSync } from "node:fs";

const FILE = "/etc/lambdaiot-discovery.env";
export const SERVICE_FOLDER = "/var/lib/lambdaiot-discovery";

/** Undefined for a checkout, for the service itself, and where there is no service. */
export function serviceSettings(): Record<string, string> | undefined {
  const own = existsSync(".env");
  // A compiled binary may be installed anywhere, for use with its own `.env`.
  const installed = Deno.mainModule.endsWith("/lambdaiot-discovery") ||
    Deno.build.standalone && !own;
  if (!installed || Deno.env.has("STATE_DIRECTORY") || !existsSync(FILE)) return undefined;
  try {
    const values = parseSystemdFile(Deno.readTextFileSync(FILE));
    if (own) {
      console.error(`note: using the service's settings, ${FILE}, and not the .env in this folder`);
    }
    return values;
  } catch (error) {
    if (!(error instanceof Deno.errors.PermissionDenied)) throw error;
    if (!own) console.error(`note: use sudo for the service's settings, ${FILE}`);
  }
}

/** As systemd reads it, which is not as `.env` is read: no `${NAME}`, and no comment after a value. */
export function parseSystemdFile(text: string): Record<string, string> {
  const entries =
    /^[ \t]*(\w+)[ \t]*=[ \t]*(?:'([^']*)'|"((?:\\[^]|[^"\\])*)")?[ \t]*((?:\\[^]|.)*)/gm;
  const unescaped = (part: string, escape: RegExp): string =>
    part.replace(escape, (_, char) => char === "\n" ? "" : char);
  return Object.fromEntries(
    text.matchAll(entries).map(([, name, single = "", double = "", plain]) => [
      name,
      single + unescaped(double, /\\(["\\`$\n])/g) + unescaped(plain.trimEnd(), /\\([^])/g),
    ]),
  );
}
