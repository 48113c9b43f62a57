/** Commands that change devices: one by its name, or all that filters match. */
import * as admin from "../fleet/admin.ts";
import { type Edit, parseField } from "../fleet/edit.ts";
import { FIELD_NAMES, FIELD_OPTIONS, optionName } from "../fleet/fields.ts";
import { describeNextOff } from "../fleet/off_wording.ts";
import type { Selection } from "../fleet/selection.ts";
import { type DeviceView, findDevice } from "../fleet/view.ts";
import { describeTimeout } from "../fleet/wording.ts";
import { systemClock } from "../lib/clock.ts";
import { expected } from "../lib/errors.ts";
import { capped } from "../protocol/parse.ts";
import {
  type Arguments,
  complain,
  option,
  optionList,
  print,
  report,
  settings,
  UsageError,
} from "./command.ts";
import { requireId, selectionOf, unknown } from "./devices.ts";
import { forAllMatching } from "./matching.ts";
import { localTime } from "./table.ts";
import { withRegistry } from "./with_store.ts";

/** A device as it was typed, or filters. */
export function targetOf(args: Arguments): string | Selection {
  const target = selectionOf(args) ?? args.operand;
  if (target === undefined) throw new UsageError("give a device or a filter");
  return target;
}

function editOf(args: Arguments): Edit {
  const edit: Edit = {};
  for (const field of FIELD_NAMES) {
    const value = option(args, optionName(field), (text) => parseField(field, text));
    if (value !== undefined) Object.assign(edit, { [field]: value });
  }
  optionList(args, "reset", (text) => {
    for (const name of text.split(",")) {
      const field = FIELD_NAMES.find((one) => one === name.replaceAll("-", "_")) ??
        expected(FIELD_OPTIONS, name);
      const isAlsoSet = edit[field] !== undefined && edit[field] !== null;
      if (isAlsoSet) throw new Error(`give either --${name} or --reset ${name}, not both`);
      edit[field] = null;
    }
  });
  if (Object.keys(edit).length === 0) throw new UsageError("say what to set");
  return edit;
}

export function set(args: Arguments): Promise<number> {
  // Before --off is read, since the settings may name the time zone.
  if (args.options.off !== undefined) settings();
  const target = targetOf(args);
  const edit = editOf(args);
  if (typeof target !== "string") {
    if (edit.name) throw new UsageError("--name is for one device, not for filters");
    return editAll(args, target, edit, "change");
  }
  return editOne(
    args,
    target,
    edit,
    (device, changed) =>
      `${changed ? "Set" : "No change to"} "${device.name}" (${device.id}); ` +
      `pinned: ${device.pinned.join(", ") || "nothing"}; lost after: ${describeTimeout(device)}` +
      (device.muted_until ? `; muted until ${localTime(device.muted_until)}` : ""),
  );
}

const STATUS_WORDS = {
  disable: { changed: "Disabled", unchanged: "Already disabled:" },
  enable: { changed: "Enabled", unchanged: "Not disabled:" },
};

export async function setStatus(args: Arguments, verb: "disable" | "enable"): Promise<number> {
  const target = targetOf(args);
  const edit = { disabled: verb === "disable" };
  const line = ({ id, name, status }: DeviceView, changed: boolean): string =>
    `${STATUS_WORDS[verb][changed ? "changed" : "unchanged"]} "${name}" (${id})` +
    (status === "lost" ? "; it is still lost" : "");
  const code = typeof target === "string"
    ? await editOne(args, target, edit, line)
    : await editAll(args, target, edit, verb);
  if (edit.disabled && !settings().keepDisabled) {
    complain("warning: KEEP_DISABLED is off, so a device's next announcement enables it again");
  }
  return code;
}

function editOne(
  args: Arguments,
  typed: string,
  edit: Edit,
  line: (device: DeviceView, changed: boolean) => string,
): Promise<number> {
  return withRegistry("change", async (source) => {
    const id = await requireId(source.store, typed);
    const { changed, warning } = await admin.editDevice(source, id, edit) ?? unknown(typed);
    report(args, { id, changed }, line(await findDevice(source, id) ?? unknown(id), changed));
    explainOffTimes(args, edit, warning ? [warning] : []);
    return 0;
  });
}

async function editAll(
  args: Arguments,
  selection: Selection,
  edit: Edit,
  verb: string,
): Promise<number> {
  const warnings = new Set<string>();
  const { ids, done, applied, exitCode } = await forAllMatching(
    args,
    selection,
    verb,
    async (source, ids, filter) => {
      const edited = await admin.editEach(source, ids, () => edit, filter);
      for (const { warning } of edited) if (warning) warnings.add(warning);
      return edited.filter(({ changed }) => changed).length;
    },
  );
  const line = applied
    ? `Changed ${done} of ${ids.length} device(s)`
    : `Changed nothing; add --yes to ${verb} these ${ids.length} device(s)`;
  report(args, { ids, changed: done }, line);
  explainOffTimes(args, edit, [...warnings]);
  return exitCode;
}

function explainOffTimes({ options }: Arguments, { off }: Edit, warnings: string[]): void {
  if (off && !options.json) print(describeNextOff(off, systemClock.wall()));
  for (const warning of capped(warnings)) complain(`warning: ${warning}`);
}
