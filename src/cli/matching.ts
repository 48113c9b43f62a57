/** Lets a command work on all devices that its filters match. */
import { countByStatus, knownUpTo, surelyKnownUpTo, total } from "../fleet/census.ts";
import { filterFor, type Selection } from "../fleet/selection.ts";
import type { Source } from "../fleet/source.ts";
import { viewsOf } from "../fleet/view.ts";
import { messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { bisect } from "../registry/bisect.ts";
import { patiently } from "../registry/patience.ts";
import type { Filter } from "../registry/queries.ts";
import { type Arguments, complain } from "./command.ts";
import { listAsTable, noteSpared } from "./devices.ts";
import { withRegistry } from "./with_store.ts";

const DEVICES_PER_TRANSACTION = 100;

export interface Done {
  /** All that match. */
  ids: string[];
  /** The sum of what the work gave. */
  done: number;
  /** False when the devices were only listed, for want of `--yes`. */
  applied: boolean;
  exitCode: number;
}

/** Lists them, and with `--yes` gives them to `work`. */
export function forAllMatching(
  { options: { yes, json } }: Arguments,
  selection: Selection,
  verb: string,
  work: (source: Source, ids: string[], filter: Filter) => Promise<number>,
): Promise<Done> {
  return withRegistry(yes ? "change" : "look", async (source) => {
    const { store } = source;
    const isForGood = verb === "forget";
    const known = await (isForGood ? surelyKnownUpTo : knownUpTo)(source);
    const asked = await filterFor({ ...source, known: () => known }, selection);
    const filter = isForGood ? await withoutExpected(source, selection, asked) : asked;
    const positions = await store.find({ ...filter, sort: "name" });
    await noteSpared(source, selection, asked);
    const list = (): Promise<void> => listAsTable(viewsOf(source, positions));
    // They are shown as they are afterwards, unless they are then gone.
    if (!json && isForGood) await list();
    const ids = positions.map(({ id }) => id);
    const result = await inBatches(
      source,
      yes ? ids : [],
      verb,
      (some) => work(source, some, filter),
    );
    if (!json && !isForGood) await list();
    return { ...result, ids, applied: !!yes || ids.length === 0 };
  });
}

/** In transactions so small that a worker is not held up. One device that fails is named, and the rest go on. */
export async function inBatches(
  { store }: Source,
  ids: string[],
  verb: string,
  work: (ids: string[]) => Promise<number>,
): Promise<Pick<Done, "done" | "exitCode">> {
  const result = { done: 0, exitCode: 0 };
  const together = async (ids: string[]): Promise<void> => {
    result.done += await work(ids);
  };
  const alone = (id: string): Promise<void> =>
    patiently(() => together([id])).catch((error) => {
      complain(`error: cannot ${verb} ${id}: ${messageOf(error)}`);
      result.exitCode = 1;
    });
  for (const some of chunks(ids, DEVICES_PER_TRANSACTION)) {
    await bisect(store, some, together, alone);
  }
  return result;
}

/** A greenhouse that is put away for the winter is long unseen, and is not gone. */
async function withoutExpected(
  { store, clock }: Source,
  { unseenForMs, status }: Selection,
  filter: Filter,
): Promise<Filter> {
  if (unseenForMs === undefined || status === "expected") return filter;
  const now = clock.wall();
  const count = total(await countByStatus(store, { ...filter, expectedAt: now }));
  if (count > 0) {
    complain(
      `note: ${count} device(s) are left out, since their loss is expected; --status expected asks for them`,
    );
  }
  return { ...filter, notExpectedAt: now };
}
