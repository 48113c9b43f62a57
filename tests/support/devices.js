import { editDevice } from "../../src/fleet/admin.ts";
import { viewsOf } from "../../src/fleet/view.ts";
import { applyBatch } from "../../src/intake/batch.ts";
import { UNTRIED } from "../../src/intake/delivery.ts";
import { systemClock } from "../../src/lib/clock.ts";
import { componentId } from "../../src/protocol/ids.ts";
import { simulatedDevice } from "../../src/protocol/simulate.ts";
import { noWrites } from "../../src/registry/writes.ts";

/** Simulated device `number`, with some of its details replaced. */
export function device(number, details = {}) {
  const announcement = simulatedDevice(number);
  Object.assign(announcement.device, details);
  return announcement;
}

export const idOf = (number) => simulatedDevice(number).device.id;
export const range = (count, from = 1) => Array.from({ length: count }, (_, i) => from + i);
export const fleet = (count, from = 1) => range(count, from).map((number) => device(number));
export const bytes = (value) =>
  new TextEncoder().encode(typeof value === "string" ? value : JSON.stringify(value));

/** The part of a message that a link takes from the payload. */
export const withPayload = (value) => ({ payload: bytes(value), size: bytes(value).length });

/** The registry as a command sees it. */
export const sourceOf = (store, lostAfter) => ({ store, clock: systemClock, lostAfter });

/** Gives whether anything changed. */
export async function editOne(store, id, edit, lostAfter = 900_000) {
  return (await editDevice(sourceOf(store, lostAfter), id, edit))?.changed ?? false;
}

/** Differs from every other version in details, names and the set of sensors, so a blend shows. */
export function version(number, n) {
  const announcement = device(number, { name: `v${n}`, location: `v${n}` });
  const sensor = (index) => ({
    id: componentId(announcement.device.id, "sensors", index),
    name: `v${n}`,
    type: "T",
    data_type_id: 2,
  });
  return { ...announcement, sensors: range(1 + n % 4, 0).map(sensor) };
}

/** Applies announcements in one transaction and gives the results. */
export function apply(store, announcements, options = {}) {
  const {
    now = 1000,
    listened = 0,
    keepDisabled = false,
    retained = false,
    redelivered = false,
    ...rules
  } = options;
  const deliveries = announcements.map((announcement) => (
    { announcement, retained, redelivered, stage: UNTRIED }
  ));
  return store.transaction((tx) =>
    applyBatch(tx, deliveries, { now, listened, keepDisabled, ...rules })
  );
}

export async function views(store, query = {}, lostAfter = null) {
  return Array.fromAsync(viewsOf(sourceOf(store, lostAfter), await store.find(query)));
}

export const outcomes = (results) => results.map(({ outcome }) => outcome);
const byId = (list) => list.toSorted((a, b) => a.id < b.id ? -1 : 1);

/** Announcements in the order that {@link contents} gives. */
export function sorted(announcements) {
  return announcements.map((a) => ({ ...a, sensors: byId(a.sensors), actors: byId(a.actors) }))
    .sort((a, b) => a.device.id < b.device.id ? -1 : 1);
}

/** All that a store holds, in the shape of announcements. */
export async function contents(store) {
  const devices = await store.devices({ limit: 1_000_000 });
  return sorted(devices.map(({ details, presence, sensors, actors }) => (
    { mac_address: presence?.mac_address, device: details, sensors, actors }
  )));
}

/** All that a store holds, times and history included. Readings differ from one registry to the next. */
export async function everything(store) {
  const devices = await store.devices({ limit: 1_000_000 });
  const history = await store.history(devices.map(({ details }) => details.id));
  return devices.map((one) => ({
    details: one.details,
    presence: one.presence ? { ...one.presence, heard_at: undefined } : null,
    sensors: byId(one.sensors),
    actors: byId(one.actors),
    history: history.get(one.details.id) ?? [],
  }));
}

/** The names that a device has had, oldest first. */
export function namesIn(history) {
  return history.toReversed().map(({ changes }) => changes[0].new.name);
}

/** As another program would. */
export function setStatus(store, number, status_id) {
  return store.transaction((tx) =>
    tx.write({ ...noWrites(), statuses: [{ id: idOf(number), status_id }] })
  );
}
