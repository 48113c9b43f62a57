/** What the service's user may do. Under `sudo` a command may do more, and cannot try it out. */
import { existsSync, globSync, readFileSync, realpathSync, statSync } from "node:fs";
import { dirname } from "node:path";

export const SERVICE_FOLDER = "/var/lib/lambdaiot-discovery";
const UNIT = "/etc/systemd/system/lambdaiot-discovery.service";
/** The unit hides these, or gives the service empty ones of its own. */
const HIDDEN = /^\/(home|root|run\/user|tmp|var\/tmp)\//;
/** systemd opens these to the service, and to no other user. */
const OWN = /^\/(var\/lib\/private\/lambdaiot-discovery|run\/credentials)\//;
const OUR_FILES = /^(MQTT|DATABASE|HTTP|NOTIFY)_\w+_FILE$/;
const BY_OTHERS = { read: 0o004, enter: 0o001 };

const CURE = "Put it in the service's own folder, which is closed to other users, and name it " +
  `there: sudo install -m 644 FILE ${SERVICE_FOLDER}/`;

/** To follow the error of the service itself, when it cannot read a file. */
export function readingCure(error: unknown): string {
  const isDenied = error instanceof Deno.errors.PermissionDenied;
  return isDenied && Deno.env.has("STATE_DIRECTORY") ? `. ${CURE}` : "";
}

/** A line for each `*_FILE` among the service's settings that it cannot read. */
export function unreadableFiles(settings: Record<string, string | undefined>): string[] {
  return Object.entries(settings)
    .filter(([name, path = ""]) => OUR_FILES.test(name) && serviceCannotRead(path.trim()))
    .map(([name]) => `${name}: the service runs as a user of its own, who cannot read it. ${CURE}`);
}

/** Whether the unit has no such setting. If the operator has added one, we cannot judge. */
function unitLacks(settings: string): boolean {
  const texts = globSync([UNIT, `${UNIT}.d/*.conf`]).map((path) => readFileSync(path, "utf8"));
  return texts.length > 0 && !new RegExp(`^\\s*(${settings})\\s*=`, "m").test(texts.join("\n"));
}

function serviceCannotRead(file: string): boolean {
  if (!existsSync(file)) return false;
  if (!unitLacks("User|Group|SupplementaryGroups|AmbientCapabilities|Bind\\w*Paths")) return false;
  const path = realpathSync(file);
  const { mode, uid } = statSync(path);
  const isReadable = (mode & BY_OTHERS.read) !== 0;
  if (OWN.test(path)) return path.startsWith("/var/") && !isReadable && uid === 0;
  return !isReadable || HIDDEN.test(path) || !othersMayEnter(dirname(path));
}

function othersMayEnter(folder: string): boolean {
  const mayEnter = (statSync(folder).mode & BY_OTHERS.enter) !== 0;
  return mayEnter && (folder === "/" || othersMayEnter(dirname(folder)));
}

export function serviceHasNoPrivileges(): boolean {
  return unitLacks("AmbientCapabilities");
}
