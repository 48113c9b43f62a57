/** A component that another table refers to stays, though its device no longer announces it. */
import { type Announcement, LISTS } from "../protocol/announcement.ts";
import type { Kept, Stored } from "../registry/records.ts";
import { idsByList, leftOut, noReferrers } from "../registry/referrers.ts";
import type { Transaction } from "../registry/transaction.ts";

/** What an earlier announcement has kept, and this one leaves out too. */
export function stillKept(stored: Stored, announcement: Announcement): Kept[] {
  const kept = stored.notes?.kept;
  if (!kept) return [];
  const missing = new Set(leftOut(stored, announcement).map(({ list, id }) => list + id));
  return kept.filter(({ list, id }) => missing.has(list + id));
}

/**
 * For one transaction. A batch is planned as if nothing referred to what it deletes, and planned
 * again if {@link verify} finds otherwise. A batch that deletes nothing then costs nothing here.
 */
export class Keeping {
  /** With no tables for a component that is free to go, and locked. */
  readonly #known = noReferrers();
  #assumed: Omit<Kept, "tables">[] = [];

  /** Of the components that would be deleted, those that must stay. */
  among(leaving: Omit<Kept, "tables">[]): Kept[] {
    return leaving.flatMap((component) => {
      const tables = this.#known[component.list].get(component.id);
      if (!tables) this.#assumed.push(component);
      return tables?.length ? [{ ...component, tables }] : [];
    });
  }

  /** Whether those taken for free were so. If not, the plan is void. */
  async verify(transaction: Transaction): Promise<boolean> {
    const assumed = this.#assumed.splice(0);
    if (assumed.length === 0) return true;
    const found = await transaction.referrers(idsByList(assumed));
    for (const { list, id } of assumed) this.#known[list].set(id, found[list].get(id) ?? []);
    return LISTS.every((list) => found[list].size === 0);
  }
}
