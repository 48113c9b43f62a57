/** Commands that show and administer devices. */
import {
  codeName,
  DATA_TYPE,
  KIND,
  LISTS,
  parseStatus,
  STATUS_NAMES,
} from "../protocol/announcement.ts";
import { deviceId, parseMac, parseUuid } from "../protocol/ids.ts";
import * as admin from "../fleet/admin.ts";
import type { DeviceQuery, Store } from "../registry/store.ts";
import { ago, describeChange } from "../fleet/wording.ts";
import {
  type DeviceView,
  findDevice,
  findDevices,
  findHistory,
  type HistoryView,
} from "../fleet/view.ts";
import { printableJson } from "../lib/printable.ts";
import {
  type Arguments,
  complain,
  print,
  printJson,
  program,
  settings,
  UsageError,
} from "./command.ts";
import { formatTable } from "./table.ts";
import { withStore } from "./with_store.ts";

/** A device that we never heard has no MAC on record, but its id may derive from it. */
async function resolveId(store: Store, typed: string): Promise<string> {
  const id = parseUuid(typed);
  if (id) return id;
  const mac = parseMac(typed);
  if (!mac) throw new UsageError(`expected a device id or a MAC address, got "${typed}"`);
  const found = (await store.devices({ mac, limit: 10 })).map(({ details }) => details.id);
  if (found.length < 2) return found[0] ?? deviceId(mac);
  throw new Error(`several devices have the MAC ${mac}; name one: ${found.join(", ")}`);
}

function unknown(typed: string): never {
  throw new Error(`no device ${typed}; "${program()} devices" lists them`);
}

async function resolveDevice(store: Store, typed: string): Promise<DeviceView> {
  return await findDevice(store, await resolveId(store, typed)) ?? unknown(typed);
}

export async function devices({ operand, options }: Arguments): Promise<number> {
  const status = options.status === undefined ? undefined : parseStatus(String(options.status));
  if (options.status !== undefined && (status === undefined || operand !== undefined)) {
    throw new UsageError(`--status takes one of ${STATUS_NAMES.join(", ")}, and no device`);
  }
  await withStore(settings().database, "look", async (store) => {
    if (operand === undefined) {
      return (options.json ? listAsJson : listAsTable)(
        all(store, { status, problems: options.problems === true }),
      );
    }
    const device = await resolveDevice(store, operand);
    const history = await findHistory(store, device.id);
    if (options.json) printJson({ ...device, history });
    else showDetail(device, history);
  });
  return 0;
}

async function* all(store: Store, filter: Omit<DeviceQuery, "limit">): AsyncGenerator<DeviceView> {
  let after: string | undefined;
  do {
    const page = await findDevices(store, { ...filter, after, limit: 500 });
    yield* page.devices;
    after = page.next ?? undefined;
  } while (after);
}

/** One array, a device a line, printed as it is read. */
async function listAsJson(devices: AsyncGenerator<DeviceView>): Promise<void> {
  let previous: string | undefined;
  for await (const device of devices) {
    console.log(previous === undefined ? "[" : `${previous},`);
    previous = printableJson(device);
  }
  console.log(previous === undefined ? "[]" : `${previous}\n]`);
}

async function listAsTable(devices: AsyncGenerator<DeviceView>): Promise<void> {
  const rows = await Array.fromAsync(devices, (device) => [
    device.id,
    device.mac_address ?? "-",
    device.status,
    ago(device.last_seen, Date.now()),
    `${device.sensors.length}`,
    `${device.actors.length}`,
    device.name,
    device.location,
    device.problems.map(({ kind }) => kind).join(", "),
  ]);
  if (rows.length === 0) return complain("No devices.");
  const head = ["ID", "MAC", "STATUS", "LAST SEEN", "SENSORS", "ACTORS", "NAME", "LOCATION"];
  if (rows.some((row) => row.at(-1))) head.push("PROBLEMS");
  console.log(formatTable([head, ...rows]));
}

function showDetail(device: DeviceView, history: HistoryView[]): void {
  const time = (iso: string | null): string => iso ? `${iso} (${ago(iso, Date.now())})` : "never";
  const facts = [
    ["Name", device.name],
    ["Id", device.id],
    ["MAC", device.mac_address ?? "-"],
    ["Status", device.status],
    ["Description", device.description],
    ["Location", device.location],
    ["First seen", time(device.first_seen)],
    ["Last seen", time(device.last_seen)],
    ...device.problems.map(({ kind, message }) => ["Problem", `${kind}: ${message}`]),
  ];
  const components = LISTS.flatMap((list) =>
    device[list].map((c) => [KIND[list], c.id, codeName(DATA_TYPE, c.data_type_id), c.type, c.name])
  );
  const changes = history.flatMap(({ time, type, changes }) =>
    changes.map((change, i) => [...i === 0 ? [time, type] : ["", ""], describeChange(change)])
  );
  const tables = [
    [["KIND", "ID", "DATA", "TYPE", "NAME"], ...components],
    [["TIME", "EVENT", "CHANGE"], ...changes],
  ].filter((rows) => rows.length > 1);
  console.log([facts, ...tables].map(formatTable).join("\n\n"));
}

export async function setDisabled(
  { operand, options }: Arguments,
  disabled: boolean,
): Promise<number> {
  const { database, keepDisabled } = settings();
  await withStore(database, "change", async (store) => {
    const { id, name } = await resolveDevice(store, operand!);
    const changed = await admin.setDisabled(store, id, disabled);
    const verb = disabled ? "Disabled" : "Enabled";
    const already = disabled ? "Already disabled:" : "Not disabled:";
    if (options.json) printJson({ id, changed });
    else print(`${changed ? verb : already} "${name}" (${id})`);
  });
  if (disabled && !keepDisabled) {
    complain("warning: KEEP_DISABLED is off, so the device's next announcement enables it again");
  }
  return 0;
}

export async function forget({ operand, options }: Arguments): Promise<number> {
  await withStore(settings().database, "change", async (store) => {
    const id = await resolveId(store, operand!);
    if (!await admin.forget(store, id)) unknown(operand!);
    if (options.json) printJson({ id, changed: true });
    else print(`Forgot ${id}, with its sensors, actors and history`);
  });
  return 0;
}
