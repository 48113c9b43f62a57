/** The protocol's vocabulary: what an announcement holds, its codes and its limits. */

export const STATUS = { ok: 1, pending: 2, lost: 3, disabled: 4 } as const;
export type StatusName = keyof typeof STATUS;
export const STATUS_NAMES = Object.keys(STATUS) as StatusName[];

export const DATA_TYPE = { bool: 1, float: 2 } as const;

/** Text limits count code points. */
export const LIMITS = {
  payloadBytes: 256 * 1024,
  nesting: 100,
  components: 1000,
  shortText: 255,
  description: 4096,
} as const;

/** The two component lists, named as in the message and in the database. */
export const LISTS = ["sensors", "actors"] as const;
export type List = typeof LISTS[number];
export const KIND = { sensors: "sensor", actors: "actor" } as const;

export interface Component {
  id: string;
  name: string;
  type: string;
  data_type_id: number;
}

export interface Details {
  id: string;
  name: string;
  description: string;
  location: string;
  status_id: number;
}

/** A valid message in clean form: lower-case dashed ids, a lower-case MAC with colons. */
export interface Announcement {
  mac_address: string;
  device: Details;
  sensors: Component[];
  actors: Component[];
}

/** Other programs write the same tables, so a stored code may be one we do not know. */
export function codeName(codes: Record<string, number>, code: number): string {
  return Object.keys(codes).find((name) => codes[name] === code) ?? "unknown";
}
