/** The columns that we read and write. A table may have more. */
import type { Column } from "./dialect.ts";

function columns(types: Record<string, Column["type"]>): Column[] {
  return Object.entries(types).map(([name, type]) => ({ name, type }));
}

const component = columns({
  id: "id",
  device_id: "id",
  name: "text",
  type: "text",
  data_type_id: "number",
});

export const TABLES = {
  devices: columns({
    id: "id",
    name: "text",
    description: "text",
    location: "text",
    status_id: "number",
  }),
  sensors: component,
  actors: component,
  discovery_devices: columns({
    id: "id",
    mac_address: "text",
    first_seen: "number",
    last_seen: "number",
    heard_at: "number",
    beats: "number",
    last_beat: "number",
  }),
  discovery_notes: columns({
    id: "id",
    derived_id: "id",
    problems: "number",
    lost_after: "number",
    rhythm: "number",
    muted_from: "number",
    muted_until: "number",
    excused_until: "number",
    notes: "text",
  }),
  discovery_leases: columns({
    id: "id",
    reading: "number",
    valid_until: "number",
    defers: "number",
    written_at: "number",
    defers_below: "number",
  }),
  discovery_listening: columns({
    heard_from: "number",
    heard_until: "number",
    ending: "text",
    after_jump: "number",
  }),
  discovery_notified: columns({ id: "id", certain: "number", device: "text" }),
  discovery_notifier: columns({ id: "number", state: "text" }),
  discovery_client: columns({ id: "number", suffix: "text" }),
  discovery_history: columns({
    device_id: "id",
    seq: "number",
    changed_at: "number",
    type: "text",
    changes: "text",
    is_of_status: "number",
    is_own_loss: "number",
  }),
};

/** What a column of a later schema would hold, for a database that is read as it is. */
export const IN_OLDER_SCHEMAS: Record<string, string | undefined> = {
  // No SQL that all databases know reads a number from JSON, so any mute that is noted holds.
  muted_until: `CASE WHEN notes LIKE '%"mute":%' THEN ${Number.MAX_SAFE_INTEGER} ELSE 0 END`,
  is_of_status: `CASE WHEN type <> 'created' AND changes LIKE '%"status":%' THEN 1 ELSE 0 END`,
  is_own_loss: `CASE WHEN type = 'lost' AND changes NOT LIKE '%"together":%' THEN 1 ELSE 0 END`,
};

export type Table = keyof typeof TABLES;

export const TABLE_NAMES = Object.keys(TABLES) as Table[];

/** The others belong to Lambda IoT Core, and no migration alters them. */
export function isOurs(table: Table): boolean {
  return table.startsWith("discovery_");
}

/** What a database that has not been migrated lacks. */
export interface Missing {
  tables: Table[];
  columns: Partial<Record<Table, string[]>>;
}

/** The tables that a backup reads, and the schema from which each is there. */
export const BACKED_UP: Partial<Record<Table, number>> = {
  sensors: 1,
  actors: 1,
  discovery_devices: 2,
  discovery_history: 2,
  discovery_notes: 3,
  discovery_notified: 5,
  discovery_notifier: 5,
  discovery_client: 7,
};
