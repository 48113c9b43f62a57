/** Finds ids that are not the derived ones, and guesses which slip produced them. */
import { type Announcement, KIND, LIMITS, type List, LISTS } from "./announcement.ts";
import { componentId, derive, deviceId, DNS_NAMESPACE, macDigits } from "./ids.ts";

/** Guessing costs several hashes an id, and one slip usually explains all the rest. */
const EXPLAINED = 10;

type Guess = [namespace: string, name: string, slip: string];

/** One line for each wrong id, naming the expected one. */
export function wrongIds(announcement: Announcement): string[] {
  const { mac_address: mac, device } = announcement;
  const right = deviceId(mac);
  const lines: string[] = [];
  const report = (path: string, expected: string, got: string, guesses: Guess[]): void => {
    const slip = lines.length < EXPLAINED && slipBehind(got, guesses);
    lines.push(`${path}: expected ${expected}, got ${got}${slip ? ` (${slip})` : ""}`);
  };
  if (device.id !== right) report("device.id", right, device.id, deviceSlips(mac));
  for (const list of LISTS) {
    // Firmware may leave out a probe that has failed, and must then keep the others' ids.
    const indexOf = indexFinder(right, list);
    announcement[list].forEach(({ id }, index) => {
      const expected = componentId(right, list, index);
      if (id === expected) return;
      const slips = componentSlips(device.id, list, index);
      // The search can take a thousand hashes, so it comes last.
      const isSlip = id[14] !== "5" || slipBehind(id, slips) !== undefined;
      if (!isSlip && indexOf(id) !== undefined) return;
      report(`${list}[${index}].id`, expected, id, slips);
    });
  }
  return lines;
}

/** Gives the index that an id is derived from, if any below `limit`. Hashes each index once. */
export function indexFinder(
  device: string,
  list: List,
  limit: number = LIMITS.components,
): (id: string) => number | undefined {
  let indices: Map<string, number> | undefined;
  return (id) => {
    indices ??= new Map();
    while (id[14] === "5" && !indices.has(id) && indices.size < limit) {
      indices.set(componentId(device, list, indices.size), indices.size);
    }
    return indices.get(id);
  };
}

function slipBehind(id: string, guesses: Guess[]): string | undefined {
  return guesses.find(([namespace, name]) => derive(namespace, name) === id)?.[2];
}

function deviceSlips(mac: string): Guess[] {
  const digits = macDigits(mac);
  const dashes = mac.replaceAll(":", "-");
  const advice = `hash "${digits}"`;
  const forms = [
    [mac, "with colons"],
    [digits.toUpperCase(), "in upper case"],
    [mac.toUpperCase(), "in upper case and with colons"],
    [dashes, "with dashes"],
    [dashes.toUpperCase(), "in upper case and with dashes"],
    [mac.split(":").reverse().join(""), "with its bytes reversed"],
  ];
  return [
    ...forms.map(([name, how]): Guess => [
      DNS_NAMESPACE,
      name,
      `the MAC was hashed ${how}; ${advice}`,
    ]),
    ["6ba7b811-9dad-11d1-80b4-00c04fd430c8", digits, "the URL namespace was used, not DNS"],
  ];
}

function componentSlips(device: string, list: List, index: number): Guess[] {
  const kind = KIND[list];
  const name = `${kind}-${index}`;
  const other = kind === "sensor" ? "actor" : "sensor";
  const advice = `hash "${name}"`;
  return [
    [device, name, "derived from the wrong device id"],
    [device, `${other}-${index}`, `hashed as "${other}-${index}"; ${advice}`],
    [device, `${kind}_${index}`, `hashed with an underscore; ${advice}`],
    [device, `${kind}${index}`, `hashed without the dash; ${advice}`],
    [device, `actuator-${index}`, `hashed as "actuator-${index}"; ${advice}`],
    [DNS_NAMESPACE, name, "the DNS namespace was used, not the device id"],
  ];
}
