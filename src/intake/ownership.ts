/** A component id belongs to one device. */
import { type Announcement, KIND, type List, LISTS } from "../protocol/announcement.ts";
import { indexFinder } from "../protocol/id_check.ts";
import { capped } from "../protocol/parse.ts";
import type { Change } from "../registry/records.ts";
import type { Owners, Transaction } from "../registry/transaction.ts";

/**
 * For one transaction. A new id is nearly always free, so a batch is planned as if it were, and
 * planned again if {@link verify} finds otherwise. Heartbeats then cost nothing here.
 */
export class Ownership {
  /** As the database has it, with "" for a free id. */
  readonly #stored: Owners = { sensors: new Map(), actors: new Map() };
  readonly #planned: Owners = { sensors: new Map(), actors: new Map() };
  readonly #assumed: Record<List, string[]> = { sensors: [], actors: [] };

  /** Applies the changes, or gives the reasons why the announcement may not have its ids. */
  claim(announcement: Announcement, changes: Change[]): string[] {
    const device = announcement.device.id;
    const reasons: string[] = [];
    for (const list of LISTS) {
      const indexOf = indexFinder(device, list);
      for (const { kind, id, old } of changes) {
        if (kind !== KIND[list] || old) continue;
        const owner = this.#planned[list].get(id) ?? this.#stored[list].get(id);
        if (!this.#stored[list].has(id)) this.#assumed[list].push(id);
        if (!owner || owner === device) continue;
        const index = announcement[list].findIndex((component) => component.id === id);
        // Only an owner whose ids are wrong can have one that is derived from this device's.
        const cure = indexOf(id) === undefined
          ? "derive it from this device's id, or if this is that board, give it that id again"
          : "if that is this board under an old id, forget it first";
        reasons.push(
          `${list}[${index}].id: expected an id of its own, got ${id}, which belongs to ` +
            `device ${owner}; ${cure}`,
        );
      }
    }
    for (const { kind, id, new: now } of reasons.length > 0 ? [] : changes) {
      if (kind !== "device") {
        this.#planned[kind === "sensor" ? "sensors" : "actors"].set(id, now ? device : "");
      }
    }
    return capped(reasons);
  }

  /** Whether the ids taken for free were so. If not, the plan is void. */
  async verify(transaction: Transaction): Promise<boolean> {
    const found = await transaction.owners(this.#assumed);
    if (found.sensors.size + found.actors.size === 0) return true;
    for (const list of LISTS) {
      for (const id of this.#assumed[list]) this.#stored[list].set(id, found[list].get(id) ?? "");
    }
    return false;
  }

  /** To be called before the batch is planned again. */
  forgetPlan(): void {
    for (const list of LISTS) {
      this.#assumed[list] = [];
      this.#planned[list].clear();
    }
  }
}
