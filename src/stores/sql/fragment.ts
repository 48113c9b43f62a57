/** Builds a statement from parts, each of which brings its own parameters. */
import type { Param } from "./dialect.ts";

export interface Fragment {
  text: string;
  params: Param[];
}

/** A plain string is taken as SQL. A value must be wrapped in {@link value}. */
export function sql(strings: TemplateStringsArray, ...parts: (Fragment | string)[]): Fragment {
  return joined(strings.flatMap((text, i) => i < parts.length ? [text, parts[i]] : [text]), "");
}

export function value(param: Param): Fragment {
  return { text: "?", params: [param] };
}

export function joined(parts: (Fragment | string)[], separator: string): Fragment {
  return {
    text: parts.map((part) => typeof part === "string" ? part : part.text).join(separator),
    params: parts.flatMap((part) => typeof part === "string" ? [] : part.params),
  };
}
