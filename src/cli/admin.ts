/** Commands that change devices. */
import * as admin from "../fleet/admin.ts";
import { type Edit, parseField, RESETTABLE } from "../fleet/edit.ts";
import { filterFor, type Selection } from "../fleet/selection.ts";
import { findDevice, viewsOf } from "../fleet/view.ts";
import { describeTimeout } from "../fleet/wording.ts";
import { formatDuration } from "../lib/duration.ts";
import { expected, messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { bisect } from "../registry/bisect.ts";
import { patiently } from "../registry/patience.ts";
import {
  type Arguments,
  complain,
  operandOf,
  option,
  report,
  settings,
  UsageError,
} from "./command.ts";
import { listAsTable, requireId, selectionOf, unknown } from "./devices.ts";
import { withStore } from "./with_store.ts";

const DEVICES_PER_TRANSACTION = 100;

function editOf(args: Arguments): Edit {
  const edit: Edit = {};
  for (const field of RESETTABLE) {
    const value = option(args, field.replace("_", "-"), (text) => parseField(field, text));
    if (value !== undefined) Object.assign(edit, { [field]: value });
  }
  option(args, "reset", (text) => {
    for (const name of text.split(",")) {
      const field = RESETTABLE.find((one) => one === name.replace("-", "_")) ??
        expected("name, description, location or lost-after", name);
      const isAlsoSet = edit[field] !== undefined && edit[field] !== null;
      if (isAlsoSet) throw new Error(`give either --${name} or --reset ${name}, not both`);
      edit[field] = null;
    }
  });
  if (Object.keys(edit).length === 0) throw new UsageError("say what to set");
  return edit;
}

export function set(args: Arguments): Promise<number> {
  const typed = operandOf(args);
  const edit = editOf(args);
  const { database, lostAfter } = settings();
  return withStore(database, "change", async (store) => {
    const id = await requireId(store, typed);
    const { changed } = await admin.editDevice({ store, lostAfter }, id, edit) ?? unknown(typed);
    const now = await findDevice({ store, lostAfter }, id) ?? unknown(id);
    const line = `${changed ? "Set" : "No change to"} "${now.name}" (${id}); ` +
      `pinned: ${now.pinned.join(", ") || "nothing"}; lost after: ${describeTimeout(now)}`;
    return report(args, { id, changed }, line);
  });
}

export function setStatus(args: Arguments, verb: "disable" | "enable"): Promise<number> {
  const { database, lostAfter, keepDisabled } = settings();
  const disabled = verb === "disable";
  const typed = operandOf(args);
  return withStore(database, "change", async (store) => {
    const id = await requireId(store, typed);
    const edited = await admin.editDevice({ store, lostAfter }, id, { disabled });
    const { changed, details: { name } } = edited ?? unknown(typed);
    if (disabled && !keepDisabled) {
      complain("warning: KEEP_DISABLED is off, so the device's next announcement enables it again");
    }
    const words = disabled ? ["Already disabled:", "Disabled"] : ["Not disabled:", "Enabled"];
    return report(args, { id, changed }, `${words[Number(changed)]} "${name}" (${id})`);
  });
}

export function forget(args: Arguments): Promise<number> {
  const typed = args.operand;
  const selection = selectionOf(args);
  if (selection) return forgetAll(args, selection);
  if (typed === undefined) throw new UsageError("give a device or a filter");
  return withStore(settings().database, "change", async (store) => {
    const id = await requireId(store, typed);
    if (!await admin.forgetOne(store, id)) unknown(typed);
    return report(
      args,
      { id, changed: true },
      `Forgot ${id}, with its sensors, actors and history`,
    );
  });
}

function noteUnwritten({ unseenForMs }: Selection, heardBefore: number | undefined): void {
  if (unseenForMs === undefined || heardBefore === undefined) return;
  const lagMs = Date.now() - unseenForMs - heardBefore;
  if (lagMs < 1000) return;
  complain(
    `note: --unseen-for counts back from ${formatDuration(lagMs)} ago, since a worker with ` +
      "LAST_SEEN_EVERY may not have written later heartbeats yet",
  );
}

function forgetAll(args: Arguments, selection: Selection): Promise<number> {
  const { yes, json } = args.options;
  const { database, lostAfter } = settings();
  return withStore(database, yes ? "change" : "look", async (store) => {
    const filter = await filterFor({ store, lostAfter }, selection);
    noteUnwritten(selection, filter.heardBefore);
    const places = await store.find({ ...filter, sort: "name" });
    if (!json) await listAsTable(viewsOf({ store, lostAfter }, places));
    const ids = places.map(({ id }) => id);
    let forgotten = 0;
    let code = 0;
    const together = async (ids: string[]): Promise<void> => {
      // One that has been heard meanwhile may match no longer.
      const still = await store.find({ ...filter, text: undefined, problems: false, ids });
      forgotten += await admin.forget(store, still.map(({ id }) => id));
    };
    const alone = (id: string): Promise<void> =>
      patiently(() => together([id])).catch((error) => {
        complain(`error: cannot forget ${id}: ${messageOf(error)}`);
        code = 1;
      });
    for (const some of chunks(yes ? ids : [], DEVICES_PER_TRANSACTION)) {
      await bisect(store, some, together, alone);
    }
    const line = yes || ids.length === 0
      ? `Forgot ${forgotten} device(s), with their sensors, actors and history`
      : `Deleted nothing; add --yes to forget these ${ids.length} device(s)`;
    report(args, { ids, forgotten }, line);
    return code;
  });
}
