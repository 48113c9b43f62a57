/** Writes one set of changes, in which no device changes twice, and records what came of them. */
import { KIND, LISTS } from "../protocol/announcement.ts";
import { Refusal } from "../registry/errors.ts";
import { exists, type Notes, type Stored } from "../registry/records.ts";
import type { Transaction } from "../registry/transaction.ts";
import { noWrites, type Wanted } from "../registry/writes.ts";
import { changesBetween } from "./reconcile.ts";
import type { Changed, Result } from "./result.ts";

/** The change of a device that existed. */
export interface Update {
  before: Stored;
  wanted: Wanted;
  mac: string;
  /** The result if the database stores what it is given. */
  planned: Changed;
  /** The device's notes, should the database turn the change into none. */
  notesIfUnchanged(): Notes | undefined;
}

export class Step {
  readonly writes = noWrites();
  readonly devices = new Set<string>();
  /** Their history is written only after the rows are read back. */
  readonly updates: Update[] = [];

  /**
   * Gives the true result in place of each planned one that did not come about. With `explain`, a
   * refusal names the component that cannot be deleted, at the price of a statement for each.
   */
  async write(transaction: Transaction, explain: boolean): Promise<Map<Result, Result>> {
    const corrections = new Map<Result, Result>();
    if (explain) await this.#deleteOneByOne(transaction);
    await transaction.write(this.writes);
    if (this.updates.length === 0) return corrections;

    // An ENUM or a trigger may store another value than it was given, and every heartbeat would
    // pass for a change. So the rows are read back.
    const state = await transaction.load(this.updates.map(({ wanted }) => wanted.details.id));
    const record = noWrites();
    for (const update of this.updates) {
      const { id } = update.wanted.details;
      const result = trueResult(update, state.get(id));
      if (result !== update.planned) corrections.set(update.planned, result);
      if (result.outcome === "updated") record.history.insert.push(result.entry);
      else record.notes.set(id, update.notesIfUnchanged());
    }
    await transaction.write(record);
    return corrections;
  }

  async #deleteOneByOne(transaction: Transaction): Promise<void> {
    for (const list of LISTS) {
      for (const id of this.writes[list].delete.splice(0)) {
        const writes = noWrites();
        writes[list].delete.push(id);
        await transaction.write(writes).catch((cause) => {
          if (!(cause instanceof Refusal)) throw cause;
          const name = this.updates[0]?.before[list].find((one) => one.id === id)?.name ?? "";
          throw new Refusal(
            `the ${KIND[list]} "${name}" (${id}) is no longer announced, but ${cause.message}`,
            { cause },
          );
        });
      }
    }
  }
}

function trueResult({ before, wanted, mac, planned }: Update, after: Stored): Result {
  if (!exists(after)) return planned;
  const altered = changesBetween(wanted, after, mac);
  if (altered.length === 0) return planned;
  const changes = changesBetween(before, after, mac);
  if (changes.length === 0) return { outcome: "unchanged", altered };
  return { ...planned, altered, entry: { ...planned.entry, changes } };
}
