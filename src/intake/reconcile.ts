/** The rules of synchronisation for one device. Pure. */
import {
  type Announcement,
  codeName,
  type Component,
  type Details,
  KIND,
  LISTS,
  STATUS,
} from "../protocol/announcement.ts";
import type { Change, HistoryEntry, Kept, Stored, Values } from "../registry/records.ts";
import { changedValues } from "../registry/records.ts";
import { listsKeeping } from "../registry/referrers.ts";
import { transition } from "../registry/status.ts";
import { differing, sameDetails, type Wanted } from "../registry/writes.ts";

export interface Reconciled {
  wanted: Wanted;
  /** Empty for a heartbeat. */
  changes: Change[];
  type: HistoryEntry["type"];
}

export interface Circumstances {
  keepDisabled: boolean;
  /** The message has waited for the device's whole timeout, and no longer shows that it is alive. */
  isOld?: boolean;
  /** The components that stay, though the announcement leaves them out. */
  kept?: Kept[];
}

export function reconcile(
  stored: Stored,
  { announcement, partial }: { announcement: Announcement; partial?: boolean },
  { keepDisabled, isOld = false, kept = [] }: Circumstances,
): Reconciled {
  const { device, sensors, actors, mac_address: mac } = announcement;
  const oldStatus = stored.details?.status_id;
  const staysDisabled = keepDisabled && oldStatus === STATUS.disabled;
  const staysLost = isOld && oldStatus === STATUS.lost;
  const { status_id, type } = transition(
    oldStatus,
    staysDisabled || staysLost ? "edited" : "announced",
  );
  const details = { ...device, ...stored.notes?.pinned, status_id };

  const wanted = { details, sensors, actors };
  if (partial) {
    for (const list of LISTS) wanted[list] = withoutDeleting(stored[list], wanted[list]);
  } else if (kept.length > 0) Object.assign(wanted, listsKeeping(stored, wanted, kept));
  return { wanted, changes: changesBetween(stored, wanted, mac), type };
}

function withoutDeleting(stored: Component[], announced: Component[]): Component[] {
  const byId = new Map([...stored, ...announced].map((component) => [component.id, component]));
  return [...byId.values()];
}

export function changesBetween(stored: Stored, wanted: Wanted, mac: string): Change[] {
  const changes = detailChanges(stored, wanted.details, mac);
  for (const list of LISTS) {
    for (const { id, old, now } of differing(stored[list], wanted[list])) {
      changes.push({ kind: KIND[list], id, old: componentValues(old), new: componentValues(now) });
    }
  }
  return changes;
}

function detailChanges(stored: Stored, details: Details, mac: string): Change[] {
  const { id } = details;
  if (!stored.details) return [{ kind: "device", id, old: null, new: detailValues(details, mac) }];
  // Learning the MAC of a row that another program wrote is no change to the device.
  const oldMac = stored.presence?.mac_address ?? mac;
  if (oldMac === mac && sameDetails(stored.details, details)) return [];
  return [changedValues(id, detailValues(stored.details, oldMac), detailValues(details, mac))];
}

function detailValues({ name, description, location, status_id }: Details, mac: string): Values {
  return { mac_address: mac, name, description, location, status: codeName(STATUS, status_id) };
}

function componentValues(component: Component | undefined): Values | null {
  if (!component) return null;
  return { name: component.name, type: component.type, data_type_id: component.data_type_id };
}
