/** `set --from`: sets many devices from a spreadsheet's CSV. */
import { editEach } from "../fleet/admin.ts";
import { knownUpTo } from "../fleet/census.ts";
import { type Plan, planSheet } from "../fleet/sheet/plan.ts";
import { readSheet, requireSize, SheetError } from "../fleet/sheet/read.ts";
import type { Source } from "../fleet/source.ts";
import { capped } from "../protocol/parse.ts";
import { type Arguments, complain, readInput, report, settings, UsageError } from "./command.ts";
import { inBatches } from "./matching.ts";
import { formatTable, shortened } from "./table.ts";
import { withRegistry } from "./with_store.ts";

const MOST_PROBLEMS = 100;

export async function setFromSheet(args: Arguments, path: string): Promise<number> {
  const others = Object.keys(args.options).filter((name) =>
    !["from", "yes", "json"].includes(name)
  );
  if (args.operand !== undefined || others.length > 0) {
    throw new UsageError("--from takes no device, filter or value, since the sheet has those");
  }
  // Before the cells are read, since the settings may name the time zone.
  settings();
  try {
    requireSize((await Deno.stat(path).catch(() => undefined))?.size ?? 0);
    const { rows, ignoredColumns } = readSheet(await readInput(path));
    if (ignoredColumns.length > 0) {
      complain(`note: these columns are ignored: ${ignoredColumns.join(", ")}`);
    }
    const purpose = args.options.yes ? "change" : "look";
    return await withRegistry(
      purpose,
      async (source) => carryOut(args, source, await planSheet(source.store, rows)),
    );
  } catch (error) {
    if (!(error instanceof SheetError)) throw error;
    const { problems } = error;
    for (const problem of problems.slice(0, MOST_PROBLEMS)) complain(`error: ${path}: ${problem}`);
    if (problems.length > MOST_PROBLEMS) {
      complain(`error: and ${problems.length - MOST_PROBLEMS} more`);
    }
    complain("Changed nothing");
    return 1;
  }
}

async function carryOut(args: Arguments, source: Source, plan: Plan): Promise<number> {
  const { yes, json } = args.options;
  const { edits, changes, skipped, rewritten } = plan;
  if (!json && changes.length > 0) listChanges(plan);
  for (const { row, device } of skipped) {
    complain(`note: row ${row} is skipped, since ${device} has not announced itself yet`);
  }
  for (const { row, column, old, new: now } of rewritten) {
    complain(
      `note: row ${row}, column ${column}: "${old}" stays, since "${now}" is how a spreadsheet ` +
        "rewrites it. To change it, use set without a sheet",
    );
  }
  const known = await knownUpTo(source);
  const warnings = new Set<string>();
  const { done, exitCode } = await inBatches(
    source,
    yes ? [...edits.keys()] : [],
    "change",
    async (ids) => {
      const edited = await editEach(
        { ...source, known: () => known },
        ids,
        (id) => edits.get(id) ?? {},
      );
      for (const { warning } of edited) if (warning) warnings.add(warning);
      return edited.filter(({ changed }) => changed).length;
    },
  );
  for (const warning of capped([...warnings])) complain(`warning: ${warning}`);
  const line = yes || edits.size === 0
    ? `Changed ${done} device(s)`
    : `Changed nothing; add --yes to change these ${edits.size} device(s)`;
  report(args, { ids: [...edits.keys()], changed: done, changes, skipped }, line);
  return exitCode;
}

function listChanges({ changes }: Plan): void {
  const rows = changes.map(({ row, id, column, old, new: now }) => [
    `${row}`,
    id.slice(0, 8),
    column,
    shortened(old, 30),
    now,
  ]);
  console.log(formatTable([["ROW", "ID", "COLUMN", "WAS", "BECOMES"], ...rows]));
}
