/** Compares texts as a person would, and in the same way on every database. */
import { unique } from "../../lib/lists.ts";
import { type Fragment, sql, value } from "./fragment.ts";
import type { Reader } from "./read.ts";

/** Each nests the statement one deeper. */
const MOST_FOLDED = 30;

/**
 * Compares in any case with a text, which has `around` on both sides. LOWER knows only ASCII on
 * SQLite and in the C locale, so the other capitals that matter are replaced. No two databases
 * agree on all of those, so beyond ASCII the text is also looked for just as it is.
 */
export function like({ dialect }: Reader, column: string, typed: string, around = ""): Fragment {
  const compare = (subject: Fragment | string, text: string): Fragment => {
    const pattern = around + text.replace(/[!%_]/g, "!$&") + around;
    return sql`${subject} ${dialect.exactly} LIKE ${value(pattern)} ESCAPE '!'`;
  };
  // In lower case, the dotted capital would be two characters.
  const text = typed.normalize().replaceAll("İ", "i").toLowerCase().replaceAll("ς", "σ");
  const undotted = typed.includes("İ") ? sql`REPLACE(${column}, ${value("İ")}, 'i')` : column;
  let lower = sql`LOWER(${undotted})`;
  for (const [other, small] of otherForms(text).slice(0, MOST_FOLDED)) {
    lower = sql`REPLACE(${lower}, ${value(other)}, ${value(small)})`;
  }
  if (!/\P{ASCII}/u.test(typed)) return compare(lower, text);
  return sql`(${compare(column, typed)} OR ${compare(lower, text)})`;
}

/**
 * For each letter of the text beyond ASCII: its capital, for a sigma its final form, and both of
 * its cases with the accent as a sign of its own. The capitals come first.
 */
function otherForms(text: string): [other: string, small: string][] {
  const letters = unique(text.match(/\P{ASCII}/gu) ?? []);
  const formsBy = (change: (small: string) => string[]): [string, string][] =>
    letters.flatMap((small) =>
      unique(change(small)).filter((other) => other !== small).map((
        other,
      ): [string, string] => [other, small])
    );
  const capitalOf = (small: string): string[] =>
    [small.toUpperCase()].filter((capital) => /^\P{ASCII}$/u.test(capital));
  const decomposed = (letter: string): string[] =>
    [letter.normalize("NFD")].filter((form) => form !== letter).map((form) =>
      form.replace(/[A-Z]/, (one) => one.toLowerCase())
    );
  return [
    ...formsBy((small) => [...capitalOf(small), ...small === "σ" ? ["ς"] : []]),
    ...formsBy((small) => [small, ...capitalOf(small)].flatMap(decomposed)),
  ];
}
