/** Puts a new board in the place of an old one. Nothing links the two afterwards. */
import { SHOWN } from "../liveness/heartbeat.ts";
import { timeoutOfStored } from "../liveness/deadline.ts";
import { DEVICE_TEXTS } from "../protocol/schema.ts";
import { amended } from "../registry/notes.ts";
import { patiently } from "../registry/patience.ts";
import { BEATS_TO_SHOW, type Device, exists, NEVER, UNCOUNTED } from "../registry/records.ts";
import { noWrites } from "../registry/writes.ts";
import { editLocked, momentOf } from "./admin.ts";
import { type Edit, InvalidEdit } from "./edit.ts";
import type { Source } from "./source.ts";

const REPLACED = " (replaced)";

export const NOT_ANNOUNCED =
  "the new board has not announced itself yet. Power it up, wait until " +
  "it is among the devices, and try again";

/** In one transaction. Throws {@link InvalidEdit}. */
export async function replaceBoard(source: Source, oldId: string, newId: string): Promise<void> {
  if (oldId === newId) throw new InvalidEdit("the old board and the new one are the same device");
  const now = await momentOf(source);
  await patiently(() =>
    source.store.transaction(async (transaction) => {
      const state = await transaction.load([oldId, newId].sort());
      const [old, spare] = [state.get(oldId), state.get(newId)];
      if (!exists(old)) throw new InvalidEdit("the old board is not among the devices");
      if (!exists(spare) || !spare.presence) throw new InvalidEdit(NOT_ANNOUNCED);
      if (old.details.name.endsWith(REPLACED) && old.notes?.lostAfter === NEVER) {
        throw new InvalidEdit(`"${old.details.name}" has been replaced already`);
      }
      const rhythm = old.notes?.rhythm ?? spare.notes?.rhythm;
      const notes = amended(spare.notes, { rhythm, trial: undefined });
      // One that has lain unwatched since the desk gets its whole timeout from now.
      const wasWatched = timeoutOfStored(spare, source.lostAfter) !== undefined;
      const presence = {
        ...spare.presence,
        ...old.presence?.beats === BEATS_TO_SHOW && SHOWN,
        ...!wasWatched && { heard_at: UNCOUNTED },
      };
      const writes = noWrites();
      writes.notes.set(newId, notes);
      writes.presence.update.push(presence);
      await transaction.write(writes);
      const edits = { [oldId]: retiring(old), [newId]: inheriting(old) };
      await editLocked(
        transaction,
        [old, { ...spare, notes, presence }],
        (id) => edits[id],
        source.lostAfter,
        now,
      );
    })
  );
}

function inheriting({ details: { name, description, location }, notes }: Device): Edit {
  const own = { lost_after: notes?.lostAfter ?? null, off: notes?.off ?? null };
  return { disabled: false, name, description, location, ...own };
}

/** With no timeout, a last heartbeat on the bench starts no alarm. */
function retiring({ details }: Device): Edit {
  const letters = [...details.name];
  const name = (): string => letters.join("") + REPLACED;
  while (letters.length > 0 && !DEVICE_TEXTS.name.safeParse(name()).success) letters.pop();
  return { disabled: true, name: name(), lost_after: NEVER };
}
