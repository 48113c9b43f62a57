/** Reads `.env`, as any editor may have saved it. */
import { decodeText } from "../protocol/text.ts";

export interface EnvFile {
  values: Record<string, string | undefined>;
  /** By line number, never quoting the line: it may hold a secret. */
  problems: string[];
}

/** The forms of a quoted value, in the order in which they are tried. */
const QUOTED = [
  // Closed on its own line, where only a comment may follow. It may hold `\"`, or end in `\`.
  /"(?:\\"|[^"\n])*"(?=[ \t]*(?:#|$))/,
  // Up to the next quote, since other programs' values span lines.
  /"(?:\\"|[^"])*"/,
  /'[^']*'/,
  /`[^`]*`/,
].map(({ source }) => source).join("|");

/** `outer` gives the environment, which wins over the file in `${NAME}` too. */
export function parseEnvFile(
  bytes: Uint8Array,
  outer: (name: string) => string | undefined = () => undefined,
): EnvFile {
  const { text, guessed } = decodeText(bytes);
  const file: EnvFile = { values: {}, problems: [] };
  const expanded = (value: string): string =>
    value.replace(
      /\$\{(\w+)(?::-([^}]*))?\}/g,
      (all, name, fallback) => {
        const found = outer(name) ||
          (Object.hasOwn(file.values, name) ? file.values[name] : outer(name));
        return found || (fallback ?? found ?? all);
      },
    );
  const lines = text.replace(/\r\n?/g, "\n");
  const entries = new RegExp(`^[^\\n=#]*=[ \\t]*(${QUOTED})([^\\n]*)|^.+`, "gm");
  for (const { 0: entry, 1: quoted, 2: after, index } of lines.matchAll(entries)) {
    const problem = (what: string): void => {
      file.problems.push(`.env line ${lines.slice(0, index).split("\n").length}: ${what}`);
    };
    if (/^\s*(#|$)/.test(entry)) continue;
    const [, name, value] = /^\s*(?:export\s+)?([\w.-]+)\s*=([^]*)$/.exec(entry) ?? [];
    const inner = quoted?.slice(1, -1);
    if (name === undefined) problem("expected NAME=value");
    else if (guessed && /\P{ASCII}/u.test(value.replace(/\s#.*/, ""))) {
      problem(`the value of ${name} is not UTF-8; save the file as UTF-8`);
    } else if (lacksClosingQuote(value, quoted !== undefined)) {
      problem(`the value of ${name} has no closing quote`);
    } else if (quoted && /^\s*[^\s#]/.test(after)) {
      problem(`the value of ${name} goes on after its closing quote; use the other kind of quote`);
    } else if (!quoted) {
      // As in a shell, a comment needs a space before it, so that a password may hold a `#`.
      file.values[name] = expanded(value.replace(/\s#.*/, "").trim());
    } else if (quoted[0] === "'") file.values[name] = inner;
    else if (quoted[0] === "`") file.values[name] = expanded(inner);
    else file.values[name] = expanded(inner.replaceAll('\\"', '"').replaceAll("\\n", "\n"));
  }
  return file;
}

function lacksClosingQuote(value: string, isQuoted: boolean): boolean {
  if (!isQuoted) return /^\s*["'`]/.test(value);
  // What seemed to close it is the opening quote of a later setting.
  return /\n[A-Z_]+=["'`]/.test(value);
}
