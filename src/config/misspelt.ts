/** Finds names that were probably meant as settings of ours. */

const OTHER_WORDS: [RegExp, string][] = [
  [/^MQTT_(BROKER|SERVER|HOST|ADDR(ESS)?)(_UR[LI])?$|^BROKER_URL$/, "MQTT_URL"],
  [/^MQTT_USER$/, "MQTT_USERNAME"],
  [/^MQTT_(PASS|PWD)$/, "MQTT_PASSWORD"],
  [/^(DB|DATABASE)_(UR[LI]|DSN)$/, "DATABASE_URL"],
  [/^(NOTIFICATIONS?|WEBHOOK|NTFY)_URL$/, "NOTIFY_URL"],
];

/** Whether at most `edits` letters added, dropped or replaced make one the other. */
function isNear(a: string, b: string, edits: number): boolean {
  if (a === b || Math.abs(a.length - b.length) > edits) return a === b;
  if (a[0] === b[0]) return isNear(a.slice(1), b.slice(1), edits);
  return edits > 0 &&
    [[1, 0], [0, 1], [1, 1]].some(([i, j]) => isNear(a.slice(i), b.slice(j), edits - 1));
}

/** Quiet if the setting meant is set too: then the other name is likely another program's. */
export function misspelt(given: string[], settings: Map<string, boolean>): string[] {
  return given.filter((name) => !settings.has(name)).flatMap((name) => {
    const upper = name.toUpperCase();
    const meant = OTHER_WORDS.find(([words]) => words.test(upper))?.[1] ??
      [0, 1, 2].flatMap((edits) =>
        [...settings.keys()].filter((one) => isNear(upper, one, edits))
      )[0];
    return meant && !settings.get(meant)
      ? `${name} is no setting, and is ignored; did you mean ${meant}?`
      : [];
  });
}
