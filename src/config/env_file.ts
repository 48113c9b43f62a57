/** Reads `.env`, as people type it. */

export interface EnvFile {
  values: Record<string, string | undefined>;
  /** By line number, never quoting the line: it may hold a secret. */
  problems: string[];
}

export const NOT_UTF8 = "is not UTF-8; save the file with the encoding UTF-8";

/** The forms of a quoted value, in the order in which they are tried. */
const QUOTED = [
  // Closed on its own line, where only a comment may follow. It may hold `\"`, or end in `\`.
  /^"(?:\\"|[^"\n])*"(?=[ \t]*(?:#|\n|$))/,
  // Up to the next quote, since other programs' values span lines.
  /^"(?:\\"|[^"])*"/,
  /^'[^']*'/,
  /^`[^`]*`/,
];
const UP_TO_VALUE = /^[^\n=#]*=[ \t]*/;
const ASSIGNMENT = /^\s*(?:export\s+)?([\w.-]+)\s*=([^]*)$/;
const BLANK_OR_COMMENT = /^\s*(#|$)/;
/** As in a shell, a comment needs a space before it, so that a password may hold a `#`. */
const COMMENT = /\s#.*/;
const REFERENCE = /\$\{(\w+)(?::-([^}]*))?\}/g;

/** One line, or several if a quoted value spans them. */
interface Entry {
  line: number;
  text: string;
  /** The value with its quotes, if it has any. */
  quoted: string | undefined;
  afterQuote: string;
}

/** `outer` gives the environment, which wins over the file in `${NAME}` too. */
export function parseEnvFile(
  bytes: Uint8Array,
  outer: (name: string) => string | undefined = () => undefined,
): EnvFile {
  const text = new TextDecoder().decode(bytes);
  if (text.includes("\0")) return { values: {}, problems: [`.env ${NOT_UTF8}`] };
  const file: EnvFile = { values: {}, problems: [] };
  const expand = (value: string): string =>
    value.replace(REFERENCE, (all, name, fallback) => {
      const found = outer(name) ||
        (Object.hasOwn(file.values, name) ? file.values[name] : outer(name));
      return found || (fallback ?? found ?? all);
    });
  for (const entry of entriesOf(text.replace(/\r\n?/g, "\n"))) {
    if (BLANK_OR_COMMENT.test(entry.text)) continue;
    const [, name, value] = ASSIGNMENT.exec(entry.text) ?? [];
    const flaw = name && flawOf(value, entry);
    if (!name) file.problems.push(`.env line ${entry.line}: expected NAME=value`);
    else if (flaw) file.problems.push(`.env line ${entry.line}: the value of ${name} ${flaw}`);
    else file.values[name] = meaningOf(value, entry, expand);
  }
  return file;
}

function* entriesOf(all: string): Generator<Entry> {
  for (let rest = all, line = 1; rest !== "";) {
    const start = UP_TO_VALUE.exec(rest)?.[0];
    const quoted = start === undefined ? undefined : quotedAt(rest.slice(start.length));
    const throughQuote = quoted ? start + quoted : "";
    const [afterQuote] = rest.slice(throughQuote.length).split("\n", 1);
    const text = throughQuote + afterQuote;
    yield { line, text, quoted, afterQuote };
    line += text.split("\n").length;
    rest = rest.slice(text.length + 1);
  }
}

function quotedAt(text: string): string | undefined {
  return QUOTED.find((form) => form.test(text))?.exec(text)?.[0];
}

function flawOf(
  value: string,
  { quoted, afterQuote }: Entry,
): string | undefined {
  if ((quoted ?? value.replace(COMMENT, "")).includes("\ufffd")) return NOT_UTF8;
  // What seems to close a value may be the opening quote of a later setting.
  const isOpen = quoted ? /\n[A-Z_]+=["'`]/.test(value) : /^\s*["'`]/.test(value);
  if (isOpen) return "has no closing quote";
  if (quoted && !BLANK_OR_COMMENT.test(afterQuote)) {
    return "goes on after its closing quote; use the other kind of quote";
  }
}

function meaningOf(value: string, { quoted }: Entry, expand: (text: string) => string): string {
  if (!quoted) return expand(value.replace(COMMENT, "").trim());
  const inner = quoted.slice(1, -1);
  if (quoted[0] === "'") return inner;
  if (quoted[0] === "`") return expand(inner);
  return expand(inner.replaceAll('\\"', '"').replaceAll("\\n", "\n"));
}
