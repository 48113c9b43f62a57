/** Reads settings as systemd does, which is not as `.env` is read: no `${NAME}`, and no comment after a value. */
import { ConfigError } from "./config.ts";

/** One comment or one `NAME=value`, which may run over several lines. */
interface Entry {
  /** All of it, as it is written. */
  source: string;
  name?: string;
  value?: string;
  /** Why systemd may read it otherwise. */
  doubt?: string;
}

/** Where systemd might read it otherwise, a command could work on the wrong registry, so it throws. */
export function parseSystemdFile(text: string, file: string): Record<string, string> {
  const values: Record<string, string> = {};
  const problems: string[] = [];
  for (let at = 0; at < text.length;) {
    const { source, name = "", value = "", doubt } = firstEntry(text.slice(at));
    if (doubt) {
      const line = text.slice(0, at).split("\n").length;
      problems.push(
        `${file} line ${line}: ${doubt}, so systemd may read it otherwise than we would`,
      );
    } else if (/^[a-z_]\w*$/i.test(name)) values[name] = value;
    // A line break follows each entry.
    at += source.length + 1;
  }
  if (problems.length > 0) throw new ConfigError(problems);
  return values;
}

function firstEntry(text: string): Entry {
  const line = start(text, /^[^\r\n]*/);
  if (/^[ \t]*[#;]/.test(line)) {
    const doubt = line.endsWith("\\") ? "a comment ends in a backslash" : undefined;
    return { source: line, doubt };
  }
  const assignment = start(line, /^[^=]+=[ \t]*/);
  if (!assignment) return { source: line, doubt: doubtAbout(line, "") };

  const quoted = quotedPart(text.slice(assignment.length));
  // A backslash takes the next character as it is, even a line break.
  const rest = start(text.slice(assignment.length + quoted.source.length), /^(\\[^]|[^\r\n])*/);
  const source = assignment + quoted.source + rest;
  const plain = trimmed(rest);
  return {
    source,
    name: trimmed(assignment.split("=")[0]),
    value: quoted.value + unescaped(plain, /\\([^])/g),
    doubt: doubtAbout(source, plain),
  };
}

/** Empty unless the text starts with a quote that is closed. */
function quotedPart(text: string): { source: string; value: string } {
  const single = start(text, /^'[^']*'/);
  if (single) return { source: single, value: single.slice(1, -1) };
  const double = start(text, /^"(\\[^]|[^"\\])*"/);
  return { source: double, value: unescaped(double.slice(1, -1), /\\(["\\`$\n])/g) };
}

/** The start of the text that fits the pattern, which may be empty. */
function start(text: string, pattern: RegExp): string {
  return pattern.exec(text)?.[0] ?? "";
}

/** Only spaces and tabs count as white space here. */
function trimmed(text: string): string {
  return text.replace(/^[ \t]+|[ \t]+$/g, "");
}

function unescaped(text: string, escape: RegExp): string {
  return text.replace(escape, (_, char) => char === "\n" ? "" : char);
}

/** `plain` is the part of the value outside quotes. */
function doubtAbout(source: string, plain: string): string | undefined {
  if (/[\0\ufffd]/.test(source)) return "it is not plain UTF-8";
  if (/^["']/.test(plain)) return "a quote is not closed, or a second follows it";
  if (/(?<!\\)(\\\\)*\\($|\r)/.test(plain)) return "a value ends in a backslash";
}
