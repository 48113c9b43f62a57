/** Tells a database that fails one device from a database that fails all. */
import { DATA_TYPE, STATUS } from "../protocol/announcement.ts";
import { Locked, Outage, Refusal } from "./errors.ts";
import { neverHeard, UNCOUNTED } from "./records.ts";
import { addStatus } from "./status.ts";
import type { Writable } from "./transaction.ts";
import { addDifference, noWrites, type Wanted } from "./writes.ts";

/**
 * Whether other writes succeed, after one failed with `error`. Heartbeats would prove too little,
 * and none may be coming, so a made-up device goes through every kind of write and is rolled back.
 */
export async function othersSucceed(store: Writable, error: unknown): Promise<boolean> {
  if (error instanceof Refusal || error instanceof Locked) return true;
  if (error instanceof Outage) return false;
  const id = crypto.randomUUID();
  const device = (name: string, count: number): Wanted => {
    const parts = [{ id, name, type: "test", data_type_id: DATA_TYPE.bool }].slice(0, count);
    const details = { id, name, description: "", location: "", status_id: STATUS.ok };
    return { details, sensors: parts, actors: parts };
  };
  const rolledBack = store.transaction(async (transaction) => {
    for (const wanted of [device("rehearsal", 1), device("rehearsed", 1), device("rehearsed", 0)]) {
      const writes = noWrites();
      const stored = (await transaction.load([id])).get(id);
      addDifference(writes, stored, wanted);
      if (stored.details) addStatus(writes, wanted.details, "announced", 0);
      writes.history.delete = [id];
      writes.notes.set(id, { unrest: 1 });
      await transaction.write(writes);
    }
    throw new Refusal("only a rehearsal");
  });
  // A database that refuses the made-up values is judging values, so it works.
  if (!await rolledBack.catch((error) => error instanceof Refusal)) return false;

  // Only a commit shows that the log can be written. This one leaves nothing, in our own table.
  return await store.transaction(async (transaction) => {
    const added = noWrites();
    added.presence.insert.push(neverHeard(id, UNCOUNTED));
    added.seen.push({ last_seen: 0, heard_at: UNCOUNTED, beats: 0, last_beat: 0, ids: [id] });
    const removed = noWrites();
    removed.presence.delete = [id];
    await transaction.write(added);
    await transaction.write(removed);
  }).then(() => true, () => false);
}
