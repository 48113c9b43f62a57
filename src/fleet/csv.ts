/** Devices as CSV, for a spreadsheet. */
import { printable } from "../lib/printable.ts";
import { FIELDS } from "./fields.ts";
import { type DeviceView, VIEW_FIELDS } from "./view.ts";

/** Without it, Excel takes the file for a legacy code page. */
const BYTE_ORDER_MARK = "\ufeff";
/**
 * A spreadsheet would compute what follows here, even in quotes. One that splits on `;` does not
 * see our quotes, and starts a cell after each `;` and each line break.
 */
const FORMULA = '(?=[\\s"]*[=+\\-@＝＋－＠])';
const BEFORE_A_FORMULA = new RegExp(`(?<=^|[;\\n])${FORMULA}`, "g");

const GUARD = new RegExp(`(?<=^|[;\\n])'${FORMULA}`, "g");

const COLUMNS = [...VIEW_FIELDS, "sensor_types", "actor_types", "lost_after"] as const;

/** A line at a time, each with its line break. */
export async function* csvLines(
  devices: AsyncIterable<DeviceView> | DeviceView[],
): AsyncGenerator<string> {
  yield `${BYTE_ORDER_MARK}${COLUMNS.join(",")}\r\n`;
  for await (const device of devices) {
    const flat = {
      ...device,
      sensors: device.sensors.map(({ name }) => name).join("; "),
      actors: device.actors.map(({ name }) => name).join("; "),
      problems: device.problems.map(({ kind }) => kind).join("; "),
      pinned: device.pinned.join("; "),
      announced: Object.entries(device.announced).map((pair) => pair.join(": ")).join("; "),
      sensor_types: device.sensors.map(({ type }) => type).join("; "),
      actor_types: device.actors.map(({ type }) => type).join("; "),
      lost_after: FIELDS.lost_after.typed(device) || null,
    };
    yield `${COLUMNS.map((field) => cell(flat[field])).join(",")}\r\n`;
  }
}

function cell(value: string | number | boolean | null): string {
  if (typeof value !== "string") return String(value ?? "");
  return `"${asExported(value).replaceAll('"', '""')}"`;
}

export function asExported(text: string): string {
  // The file may go to a terminal too, so of the control characters only line breaks stay.
  return text.split(/\r\n?|\n/).map(printable).join("\n").replace(BEFORE_A_FORMULA, "'");
}

/** Takes away the signs that keep a cell from being read as a formula. */
export function withoutGuards(cell: string): string {
  return cell.replace(GUARD, "");
}
