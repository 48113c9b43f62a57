/** Works out what a sheet's rows would change. It writes nothing. */
import { expected, messageOf } from "../../lib/errors.ts";
import { chunks } from "../../lib/lists.ts";
import { deviceId, parseMac, parseUuid } from "../../protocol/ids.ts";
import type { DeviceFinder } from "../../registry/parts/finding.ts";
import type { Device } from "../../registry/records.ts";
import { asExported, withoutGuards } from "../csv.ts";
import type { Edit } from "../edit.ts";
import { type Field, FIELDS } from "../fields.ts";
import { SET_COLUMNS, type SetColumn, SheetError, type SheetRow } from "./read.ts";
import { isNumber, isRewritten } from "./rewritten.ts";

const DEVICES_PER_READ = 500;

export interface CellChange {
  row: number;
  id: string;
  column: SetColumn;
  old: string;
  new: string;
}

export interface Plan {
  /** By device id. */
  edits: Map<string, Edit>;
  changes: CellChange[];
  /** The rows of boards that have not announced themselves. */
  skipped: { row: number; device: string }[];
  /** Cells that differ only as a spreadsheet rewrites a value, and are left alone. */
  rewritten: CellChange[];
}

/** Throws a {@link SheetError} with all that is wrong. */
export async function planSheet(store: DeviceFinder, rows: SheetRow[]): Promise<Plan> {
  const plan: Plan = { edits: new Map(), changes: [], skipped: [], rewritten: [] };
  const problems: [row: number, text: string][] = [];
  const attempt = <T>(row: number, column: string, work: () => T): T | undefined => {
    try {
      return work();
    } catch (error) {
      problems.push([row, `row ${row}${column && `, column ${column}`}: ${messageOf(error)}`]);
    }
  };
  const byMac = rows.some(({ cells }) => !cells.id) ? await idsByMac(store) : new Map();
  const rowOf = new Map<string, number>();
  const named = rows.flatMap((row) => {
    const { number, cells, isTooLong } = row;
    if (isTooLong) {
      problems.push([
        number,
        `row ${number}: it has more cells than the header; put quotes around a text that holds the separator`,
      ]);
    }
    if (Object.keys(cells).length === 0) return [];
    const id = attempt(number, cells.id ? "id" : "mac_address", () => idIn(cells, byMac));
    const earlier = id && rowOf.get(id);
    if (earlier) {
      problems.push([number, `row ${number}: it names the same device as row ${earlier}`]);
    } else if (id) rowOf.set(id, number);
    return [{ ...row, id }];
  });

  for (const some of chunks(named, DEVICES_PER_READ)) {
    const devices = await store.devices({ ids: some.flatMap(({ id }) => id ?? []) });
    const byId = new Map(devices.map((device) => [device.details.id, device]));
    for (const { number, cells, id = "" } of some) {
      const device = byId.get(id);
      if (!device) {
        plan.skipped.push({ row: number, device: (cells.id ?? cells.mac_address ?? "").trim() });
      }
      for (const column of SET_COLUMNS) {
        const cell = cells[column];
        if (cell !== undefined) {
          attempt(number, column, () => addCell(plan, device, number, column, cell));
        }
      }
    }
  }
  if (problems.length === 0) return plan;
  throw new SheetError(problems.sort(([a], [b]) => a - b).map(([, text]) => text));
}

/** In one pass, since the MAC has no index. */
async function idsByMac(store: DeviceFinder): Promise<Map<string, string[]>> {
  const byMac = new Map<string, string[]>();
  for (const some of chunks(await store.find({}))) {
    for (const [id, { mac_address: mac }] of await store.summaries(some.map(({ id }) => id))) {
      if (mac) byMac.set(mac, [...byMac.get(mac) ?? [], id]);
    }
  }
  return byMac;
}

/** No device need have it. */
function idIn({ id, mac_address }: SheetRow["cells"], byMac: Map<string, string[]>): string {
  if (id) return parseUuid(id.trim()) ?? expected("a device's whole id", id);
  const typed = mac_address?.trim() ?? expected("a MAC or an id, to say which device is meant");
  const mac = parseMac(typed);
  if (!mac && isNumber(typed)) {
    throw new Error(
      `${typed} is a number, and no MAC. A spreadsheet makes one of a MAC that has only digits; ` +
        "format the column as text, and type the MAC again with its colons",
    );
  }
  const [found, ...others] = byMac.get(mac ?? expected("a MAC such as 24:6f:28:6a:76:d5", typed)) ??
    [];
  if (others.length > 0) {
    throw new Error(`several devices have this MAC; give the id, such as ${found}`);
  }
  // A device that we never heard has no MAC on record, but its id may derive from it.
  return found ?? deviceId(mac ?? "");
}

/** Checks the cell even if there is no such device. */
function addCell(
  plan: Plan,
  device: Device | undefined,
  row: number,
  column: SetColumn,
  cell: string,
): void {
  const field: Field<unknown> = FIELDS[column];
  const old = device && field.recorded(device);
  const text = cell.replace(/\r\n?/g, "\n");
  const isOwnExport = old !== undefined && column !== "lost_after" && column !== "off" &&
    withoutGuards(text).trim() === withoutGuards(asExported(old)).trim();
  if (isOwnExport) return;
  const value = field.parse(withoutGuards(text));
  if (!device || old === undefined) return;
  const { id } = device.details;
  const change = { row, id, column, old, new: field.recorded(field.apply(device, value, 0)) };
  if (change.new === old) return;
  if (isRewritten(old, change.new)) return void plan.rewritten.push(change);
  plan.changes.push(change);
  plan.edits.set(id, { ...plan.edits.get(id), [column]: value });
}
