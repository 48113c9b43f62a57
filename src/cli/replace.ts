/** The command that puts a new board in the place of an old one. */
import { resolveId } from "../fleet/find.ts";
import { NOT_ANNOUNCED, replaceBoard } from "../fleet/replace.ts";
import { type DeviceView, findDevice } from "../fleet/view.ts";
import { type Component, KIND, LISTS } from "../protocol/announcement.ts";
import { type Arguments, print, printJson, program, UsageError } from "./command.ts";
import { requireId, unknown } from "./devices.ts";
import { formatTable, shortened } from "./table.ts";
import { withRegistry } from "./with_store.ts";

export function replace({ operand, secondOperand, options }: Arguments): Promise<number> {
  if (operand === undefined || secondOperand === undefined) {
    throw new UsageError("give the old board, and then the new one");
  }
  return withRegistry("change", async (source) => {
    const oldId = await requireId(source.store, operand);
    if (!(await source.store.summaries([oldId])).has(oldId)) unknown(operand);
    const newId = await resolveId(source.store, secondOperand, true);
    if (!newId) throw new Error(`no device ${secondOperand}. If that is no slip, ${NOT_ANNOUNCED}`);
    await replaceBoard(source, oldId, newId);
    const old = await findDevice(source, oldId) ?? unknown(oldId);
    const spare = await findDevice(source, newId) ?? unknown(newId);
    if (options.json) printJson({ old, new: spare });
    else show(old, spare);
    return 0;
  });
}

function show(old: DeviceView, spare: DeviceView): void {
  print(`"${spare.name}" is now ${spare.id} (${spare.mac_address}).`);
  print(
    `The old board is disabled as "${old.name}", has no timeout, and keeps its history. To undo that, swap back:`,
  );
  print(`  ${program()} replace ${spare.id} ${old.id}`);
  print("To use it elsewhere:");
  print(`  ${program()} set ${old.id} --reset name --reset lost-after`);
  print(`  ${program()} enable ${old.id}`);
  const cells = (one: Component | undefined): string[] =>
    one ? [shortened(one.name, 20), one.id] : ["-", "-"];
  const rows = LISTS.flatMap((list) =>
    Array.from({ length: Math.max(old[list].length, spare[list].length) }, (_, i) => [
      KIND[list],
      ...cells(old[list][i]),
      ...cells(spare[list][i]),
    ])
  );
  if (rows.length === 0) return;
  print("Readings stay with the old ids, so other programs must be given the new ones:");
  console.log(formatTable([["KIND", "OLD", "OLD ID", "NEW", "NEW ID"], ...rows]));
}
