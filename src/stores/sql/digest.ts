/**
 * A digest of all that an announcement is compared with, from a record and from the rows. Both
 * spell the same text. Should they ever differ, the price is only a full comparison.
 */
import { hash } from "node:crypto";
import { type Component, type List, LISTS } from "../../protocol/announcement.ts";
import type { Device } from "../../registry/records.ts";
import type { Reader } from "./read.ts";

/** Ends each field. */
const END = "\x1f";

export function digestOf(device: Device): string | undefined {
  const { details: { name, description, location, status_id }, notes } = device;
  const fields = [name, description, location, status_id, notes ? JSON.stringify(notes) : ""];
  const byId = (a: Component, b: Component): number => a.id < b.id ? -1 : 1;
  for (const list of LISTS) {
    for (const one of device[list].toSorted(byId)) {
      fields.push(one.id, one.name, one.type, one.data_type_id);
    }
    fields.push("");
  }
  // With the mark inside a text, other rows could spell the same.
  if (fields.some((field) => typeof field === "string" && field.includes(END))) return undefined;
  return hash("sha1", fields.join(END), "hex");
}

export async function digests(reader: Reader, ids: string[]): Promise<Map<string, string>> {
  const { readId, readText, joined } = reader.dialect;
  const fields = (...all: string[]): string => `CONCAT_WS('${END}', ${all.join(", ")})`;
  const text = (column: string): string => `COALESCE(${readText(column)}, '')`;
  const id = readText(readId("id"));
  const component = fields(id, text("name"), text("type"), "data_type_id", "''");
  const list = (table: List): string =>
    text(`(SELECT ${joined(component)} FROM ${table} WHERE device_id = devices.id)`);
  const notes = text("(SELECT notes FROM discovery_notes n WHERE n.id = devices.id)");
  const details = ["name", "description", "location"].map(text);
  const all = fields(...details, "status_id", notes, ...LISTS.map(list));
  const rows = await reader.byIds("devices", "id", all, ids);
  return new Map(rows.map(([id, text]) => [String(id), hash("sha1", String(text), "hex")]));
}
