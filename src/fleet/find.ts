/** From what a person types to devices: searches, orders and names. */
import { expected } from "../lib/errors.ts";
import { codeName, STATUS } from "../protocol/announcement.ts";
import { deviceId, idsStartingWith, parseMac, parseUuid } from "../protocol/ids.ts";
import { withoutNuls } from "../protocol/tidy.ts";
import type { Summary } from "../registry/notices.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import { type DeviceQuery, type Filter, SORTS } from "../registry/queries.ts";

const MOST_CANDIDATES = 20;

/** The message names the candidates. */
export class Ambiguous extends Error {}

/** Undefined if it is blank. */
export function searchText(typed: string): string | undefined {
  return withoutNuls(typed).trim() || undefined;
}

export function parseSort(text: string): Pick<DeviceQuery, "sort" | "descending"> {
  const descending = text.startsWith("-");
  const sort = SORTS.find((one) => one === text.slice(Number(descending))) ??
    expected(`one of ${SORTS.join(", ")}, after a - for the reverse order`, text);
  return { sort, descending };
}

/**
 * The id that an id or a MAC means, or with `loosely` also a name or the start of an id.
 * No device need have it. Throws {@link Ambiguous}.
 */
export async function resolveId(
  store: DeviceFinder,
  typed: string,
  loosely = false,
): Promise<string | undefined> {
  const id = parseUuid(typed);
  if (id && !loosely) return id;
  const mac = parseMac(typed);
  const matching = async (filter: Filter): Promise<Summary[]> => {
    const positions = await store.find({ ...filter, limit: MOST_CANDIDATES + 1 });
    return [...(await store.summaries(positions.map(({ id }) => id))).values()];
  };
  let found = id ? await matching({ ids: [id] }) : [];
  if (mac) found = await matching({ mac });
  // A device that we never heard has no MAC on record, but its id may derive from it.
  if (mac && found.length === 0) found = await matching({ ids: [deviceId(mac)] });
  if (loosely && found.length === 0) {
    found = (await matching({ name: typed })).filter(({ name }) => name === typed);
    const looseName = searchText(typed);
    if (found.length === 0 && looseName) found = await matching({ looseName });
    const idRange = idRangeOf(typed);
    if (idRange) found.push(...await matching({ idRange }));
  }
  const byId = new Map(found.map((device) => [device.id, device]));
  if (byId.size < 2) return found[0]?.id ?? id ?? (mac && deviceId(mac));
  const all = [...byId.values()].map(candidate);
  const listed = all.length > MOST_CANDIDATES
    ? [...all.slice(0, MOST_CANDIDATES), "and more"]
    : all;
  throw new Ambiguous(`several devices match ${typed}; give the id of one: ${listed.join(", ")}`);
}

/** With all that may tell two devices of one name apart. */
export function candidate({ id, name, location, mac_address, status_id }: Summary): string {
  const facts = [
    `"${name}"`,
    location && `in ${location}`,
    mac_address,
    codeName(STATUS, status_id),
  ];
  return `${id} (${facts.filter(Boolean).join(", ")})`;
}

function idRangeOf(typed: string): Filter["idRange"] {
  const digits = typed.toLowerCase().replaceAll("-", "");
  if (typed.startsWith("-") || !/^[\da-f]{1,31}$/.test(digits)) return undefined;
  return idsStartingWith(digits);
}
