/** The command that deletes devices, or a component that was kept. */
import {
  forget,
  forgetComponent,
  forgetOne,
  type Forgetting,
  HasReadings,
} from "../fleet/forget.ts";
import type { Selection } from "../fleet/selection.ts";
import { systemClock } from "../lib/clock.ts";
import { printable } from "../lib/printable.ts";
import { targetOf } from "./admin.ts";
import { type Arguments, report, settings } from "./command.ts";
import { requireId, unknown } from "./devices.ts";
import { forAllMatching } from "./matching.ts";
import { withStore } from "./with_store.ts";

export function forgetCommand(args: Arguments): Promise<number> {
  const target = targetOf(args);
  const how = { withReadings: args.options["with-readings"] === true };
  if (typeof target !== "string") return forgetAll(args, target, how);
  return forgetNamed(args, target, how).catch(withCure);
}

function withCure(error: unknown): never {
  if (error instanceof HasReadings) error.message += ". Add --with-readings if you mean that";
  throw error;
}

function forgetNamed(args: Arguments, typed: string, how: Forgetting): Promise<number> {
  return withStore(settings().database, "change", async (store) => {
    const id = await requireId(store, typed);
    const name = (await store.summaries([id])).get(id)?.name;
    const who = name === undefined ? id : `"${name}" (${id})`;
    const mayAsk = Deno.stdin.isTerminal() && !args.options.yes;
    if (
      mayAsk && isThinMatch(typed, name) &&
      !await agrees(`Only its id starts with ${typed}. Forget ${who}?`)
    ) {
      return report(args, { id, changed: false, name }, "Forgot nothing");
    }
    if (await forgetOne(store, id, how)) {
      const line = `Forgot ${who}, with its sensors, actors and history`;
      return report(args, { id, changed: true, name }, line);
    }
    const { kind, old } = await forgetComponent(store, id, { ...how, time: systemClock.wall() }) ??
      unknown(typed);
    const line = `Forgot the ${kind} "${old?.name}" (${id})`;
    return report(args, { id, changed: true, name: old?.name }, line);
  });
}

/** A mistyped name such as `b1` is the start of some id in any large fleet. */
function isThinMatch(typed: string, name = ""): boolean {
  const isItsName = typed.trim().toLowerCase() === name.trim().toLowerCase();
  return !isItsName && /^[\da-f]{1,5}$/i.test(typed.replaceAll("-", ""));
}

async function agrees(question: string): Promise<boolean> {
  await Deno.stderr.write(new TextEncoder().encode(`${printable(question)} [y/N] `));
  const answer = new Uint8Array(80);
  await Deno.stdin.read(answer);
  return /^y(es)?\s/i.test(new TextDecoder().decode(answer));
}

async function forgetAll(args: Arguments, selection: Selection, how: Forgetting): Promise<number> {
  const { ids, done, applied, exitCode } = await forAllMatching(
    args,
    selection,
    "forget",
    ({ store }, ids, filter) => forget(store, ids, { ...how, filter }).catch(withCure),
  );
  const line = applied
    ? `Forgot ${done} device(s), with their sensors, actors and history`
    : `Deleted nothing; add --yes to forget these ${ids.length} device(s)`;
  report(args, { ids, forgotten: done }, line);
  return exitCode;
}
