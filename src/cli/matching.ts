/** Lets a command work on all devices that its filters match. */
import { filterFor, type Selection } from "../fleet/selection.ts";
import type { Source } from "../fleet/source.ts";
import { viewsOf } from "../fleet/view.ts";
import { systemClock } from "../lib/clock.ts";
import { formatDuration } from "../lib/duration.ts";
import { messageOf } from "../lib/errors.ts";
import { chunks } from "../lib/lists.ts";
import { bisect } from "../registry/bisect.ts";
import { patiently } from "../registry/patience.ts";
import { type Arguments, complain } from "./command.ts";
import { listAsTable } from "./devices.ts";
import { withRegistry } from "./with_store.ts";

const DEVICES_PER_TRANSACTION = 100;
const LAG_TO_NOTE_MS = 1000;

export interface Done {
  /** All that match. */
  ids: string[];
  /** The sum of what the work gave. */
  done: number;
  /** False when the devices were only listed, for want of `--yes`. */
  applied: boolean;
  exitCode: number;
}

/** Lists them, and with `--yes` gives them to `work`. One that fails is named, and the rest go on. */
export function forAllMatching(
  { options: { yes, json } }: Arguments,
  selection: Selection,
  verb: string,
  work: (source: Source, ids: string[]) => Promise<number>,
): Promise<Done> {
  return withRegistry(yes ? "change" : "look", async (source) => {
    const { store } = source;
    const filter = await filterFor(source, selection);
    noteUnwritten(selection, filter.heardBefore);
    const places = await store.find({ ...filter, sort: "name" });
    const list = (): Promise<void> => listAsTable(viewsOf(source, places));
    // They are shown as they are afterwards, unless they are then gone.
    const listsFirst = verb === "forget";
    if (!json && listsFirst) await list();
    const ids = places.map(({ id }) => id);
    const result = { ids, done: 0, applied: !!yes || ids.length === 0, exitCode: 0 };

    const together = async (ids: string[]): Promise<void> => {
      // One that has been heard meanwhile may match no longer.
      const { status, heardBefore } = filter;
      const still = await store.find({ ids, status, heardBefore });
      result.done += await work(source, still.map(({ id }) => id));
    };
    const alone = (id: string): Promise<void> =>
      patiently(() => together([id])).catch((error) => {
        complain(`error: cannot ${verb} ${id}: ${messageOf(error)}`);
        result.exitCode = 1;
      });
    for (const some of chunks(yes ? ids : [], DEVICES_PER_TRANSACTION)) {
      await bisect(store, some, together, alone);
    }
    if (!json && !listsFirst) await list();
    return result;
  });
}

function noteUnwritten({ unseenForMs }: Selection, heardBefore: number | undefined): void {
  if (unseenForMs === undefined || heardBefore === undefined) return;
  const lagMs = systemClock.wall() - unseenForMs - heardBefore;
  if (lagMs < LAG_TO_NOTE_MS) return;
  complain(
    `note: --unseen-for counts back from ${formatDuration(lagMs)} ago, since a worker with ` +
      "LAST_SEEN_EVERY may not have written later heartbeats yet",
  );
}
