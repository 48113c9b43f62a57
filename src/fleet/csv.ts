/** Devices as CSV, for a spreadsheet. */
import { printable } from "../lib/printable.ts";
import { type DeviceView, VIEW_FIELDS } from "./view.ts";

/** Without it, Excel takes the file for a legacy code page. */
const BYTE_ORDER_MARK = "\ufeff";
/**
 * A spreadsheet would compute what follows here, even in quotes. One that splits on `;` does not
 * see our quotes, and starts a cell after each `;` and each line break.
 */
const BEFORE_A_FORMULA = /(?<=^|[;\n])(?=[\s"]*[=+\-@＝＋－＠])/g;

/** A line at a time, each with its line break. */
export async function* csvLines(
  devices: AsyncIterable<DeviceView> | DeviceView[],
): AsyncGenerator<string> {
  yield `${BYTE_ORDER_MARK}${VIEW_FIELDS.join(",")}\r\n`;
  for await (const device of devices) {
    const flat = {
      ...device,
      sensors: device.sensors.map(({ name }) => name).join("; "),
      actors: device.actors.map(({ name }) => name).join("; "),
      problems: device.problems.map(({ kind }) => kind).join("; "),
      pinned: device.pinned.join("; "),
      announced: Object.entries(device.announced).map((pair) => pair.join(": ")).join("; "),
    };
    yield `${VIEW_FIELDS.map((field) => cell(flat[field])).join(",")}\r\n`;
  }
}

function cell(value: string | number | boolean | null): string {
  if (typeof value !== "string") return String(value ?? "");
  // The file may go to a terminal too, so of the control characters only line breaks stay.
  const text = value.split(/\r\n?|\n/).map(printable).join("\n");
  return `"${text.replace(BEFORE_A_FORMULA, "'").replaceAll('"', '""')}"`;
}
