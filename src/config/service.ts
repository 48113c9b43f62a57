/** Lets the installed command use the settings of the installed service, from any folder. */
import { existsSync } from "node:fs";
import { parseSystemdFile } from "./systemd_file.ts";

const FILE = "/etc/lambdaiot-discovery.env";

/** Undefined for a checkout, for the service itself, and where there is no service. */
export function serviceSettings(): Record<string, string> | undefined {
  const own = existsSync(".env");
  // A compiled binary may be installed anywhere, for use with its own `.env`.
  const { standalone } = Deno.build;
  const program = standalone ? Deno.execPath() : Deno.mainModule;
  const installed = program.endsWith("/lambdaiot-discovery") || (standalone && !own);
  if (Deno.env.has("STATE_DIRECTORY") || !existsSync(FILE)) return undefined;
  if (!installed) return noteUnused();
  try {
    const values = parseSystemdFile(Deno.readTextFileSync(FILE), FILE);
    if (own) {
      console.error(`note: using the service's settings, ${FILE}, and not the .env in this folder`);
    }
    return values;
  } catch (error) {
    if (!(error instanceof Deno.errors.PermissionDenied)) throw error;
    return noteUnused();
  }
}

function noteUnused(): undefined {
  // Whoever names a database means that one.
  if (Deno.env.get("DATABASE_URL")) return;
  console.error(
    `note: a service is installed, but this does not use its registry; ` +
      `use sudo for the service's settings, ${FILE}, as in: sudo lambdaiot-discovery devices`,
  );
}
