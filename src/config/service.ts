/** Lets the installed command use the settings of the installed service, from any folder. */
import { existsSync } from "node:fs";
import { ConfigError } from "./config.ts";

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

/** A comment, or else a name, then a value with a part in single or double quotes and a rest. */
const ENTRY =
  /[ \t]*(?:([#;][^\r\n]*)|([^=\r\n]+)=[ \t]*(?:'([^']*)'|"((?:\\[^]|[^"\\])*)")?[ \t]*((?:\\[^]|[^\r\n])*)|[^\r\n]+)/g;

/**
 * As systemd reads it, which is not as `.env` is read: no `${NAME}`, and no comment after a value.
 * Where systemd might read it otherwise, a command could work on the wrong registry, so it throws.
 */
export function parseSystemdFile(text: string): Record<string, string> {
  const values: Record<string, string> = {};
  const problems: string[] = [];
  const unescaped = (part: string, escape: RegExp): string =>
    part.replace(escape, (_, char) => char === "\n" ? "" : char);
  for (const match of text.matchAll(ENTRY)) {
    const [entry, comment, name = "", single = "", double = "", rest = ""] = match;
    const plain = rest.replace(/[ \t]+$/, "");
    const doubt = doubtAbout(entry, comment !== undefined, plain);
    if (doubt) {
      const line = text.slice(0, match.index).split("\n").length;
      problems.push(
        `${FILE} line ${line}: ${doubt}, so systemd may read it otherwise than we would`,
      );
    } else if (/^[a-z_]\w*[ \t]*$/i.test(name)) {
      values[name.trimEnd()] = single + unescaped(double, /\\(["\\`$\n])/g) +
        unescaped(plain, /\\([^])/g);
    }
  }
  if (problems.length > 0) throw new ConfigError(problems);
  return values;
}

function doubtAbout(entry: string, isComment: boolean, plain: string): string | undefined {
  if (isComment) return entry.endsWith("\\") ? "a comment ends in a backslash" : undefined;
  if (/[\0\ufffd]/.test(entry)) return "it is not plain UTF-8";
  if (/^["']/.test(plain)) return "a quote is not closed, or a second follows it";
  if (/(?<!\\)(\\\\)*\\($|\r)/.test(plain)) return "a value ends in a backslash";
}
