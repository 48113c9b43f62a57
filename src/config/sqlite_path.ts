/** Reads the path after `sqlite:`, which people write as it is, or as in a URL. */
import { existsSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { expected } from "../lib/errors.ts";

/** Any other `?` is part of a name. */
const OPTIONS = /\?(\w+=.*)?$/;

/** A registry that exists is never passed over, by whichever reading of the path it was made. */
export function sqlitePath(typed: string, warn: (warning: string) => void): string {
  const name = typed.replace(OPTIONS, "");
  if (name === "" || name === ":memory:") expected("a file after sqlite:, or memory:");
  if (!/[%?~]/.test(typed)) return typed;
  const literal = fromHome(name);
  const decoded = fromHome(percentDecoded(name));
  const folderIsSoNamed = dirname(literal) !== dirname(decoded) && existsSync(dirname(literal));
  const meant = folderIsSoNamed && !existsSync(decoded) ? literal : decoded;

  // Earlier releases took all of it for the name, or all up to the first `?`.
  const upToMark = fromHome(typed.split("?")[0]);
  const path = [typed, upToMark, literal].find(isFile) ?? meant;
  const isCutShort = path !== typed && path !== literal;
  if (path !== meant && (isFile(meant) || isCutShort)) {
    warn(
      `this can mean "${path}", which is used, or "${meant}"; move the first away, or name it plainly`,
    );
  } else if (path !== typed && OPTIONS.exec(typed)?.[1]) {
    warn("SQLite takes no options, so what follows the ? is ignored");
  }
  return path;
}

function isFile(path: string): boolean {
  return existsSync(path) && statSync(path).isFile();
}

function fromHome(path: string): string {
  return path.replace(/^~(?=\/)/, () => Deno.env.get("HOME") ?? expected("HOME to be set"));
}

function percentDecoded(path: string): string {
  try {
    return decodeURIComponent(path);
  } catch {
    return path;
  }
}
