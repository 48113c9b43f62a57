/** One line of `doctor`. Only a `FIX` makes it fail. */
export interface Finding {
  level: "ok" | "hint" | "FIX";
  check: string;
  text: string;
}

export const ok = (check: string, text: string): Finding => ({ level: "ok", check, text });
export const hint = (check: string, text: string): Finding => ({ level: "hint", check, text });
export const fix = (check: string, text: string): Finding => ({ level: "FIX", check, text });

/** A line for each problem, or `fine` if there is none. */
export function verdict(check: string, problems: string[], fine: string): Finding[] {
  return problems.length > 0 ? problems.map((text) => fix(check, text)) : [ok(check, fine)];
}
