/** The command that shows devices. */
import { countByStatus, knownUpTo, total } from "../fleet/census.ts";
import { csvLines } from "../fleet/csv.ts";
import { candidate, parseSort, resolveId, searchText } from "../fleet/find.ts";
import { filterFor, parseStatus, ranked, type Selection } from "../fleet/selection.ts";
import type { Source } from "../fleet/source.ts";
import {
  type DeviceView,
  findDevice,
  findHistory,
  type HistoryView,
  viewsOf,
} from "../fleet/view.ts";
import {
  ago,
  describeChanges,
  describeDoubt,
  describePins,
  describeTimeout,
  doubtOf,
  marksOf,
  UNSTEADY_MEANS,
  WHILE_AWAY,
} from "../fleet/wording.ts";
import { describeOffTimes } from "../fleet/off_wording.ts";
import { systemClock } from "../lib/clock.ts";
import { duration } from "../lib/duration.ts";
import { expected } from "../lib/errors.ts";
import { codeName, DATA_TYPE, KIND, LISTS } from "../protocol/announcement.ts";
import { withoutNuls } from "../protocol/tidy.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { Filter } from "../registry/queries.ts";
import {
  type Arguments,
  complain,
  option,
  optionList,
  printJson,
  printJsonList,
  printLines,
  program,
  settings,
  UsageError,
} from "./command.ts";
import { formatTable, localTime, shortened } from "./table.ts";
import { withRegistry } from "./with_store.ts";

const MOST_SUGGESTED = 3;

/** Undefined if no filter is given. */
export function selectionOf(args: Arguments): Selection | undefined {
  const filter = {
    status: option(args, "status", parseStatus),
    problems: option(args, "problems", Boolean),
    // An empty shell variable must not mean every device.
    phrases: optionList(args, "search", (text) => searchText(text) ?? expected("some text")),
    location: option(args, "at", withoutNuls),
    unseenForMs: option(args, "unseen-for", longDuration),
  };
  if (Object.values(filter).every((value) => value === undefined)) return undefined;
  if (args.operand !== undefined) throw new UsageError("give a device or filters, not both");
  return filter;
}

/** Such a time is often months, and taking those for minutes could delete the whole fleet. */
function longDuration(text: string): number {
  const [, amount] = /([\d.]+) ?M(?![A-Za-z])/.exec(text) ?? [];
  if (!(Number(amount) >= 1) || /^P.*T/i.test(text)) return duration(text);
  throw new Error(
    `a capital M may mean months or minutes; write ${30 * Number(amount)}d or ${amount}min`,
  );
}

export function unknown(typed: string): never {
  throw new Error(`no device ${typed}; "${program()} devices" lists them`);
}

export async function requireId(store: DeviceFinder, typed: string): Promise<string> {
  const id = await resolveId(store, typed, true);
  if (id) return id;
  const text = searchText(typed);
  const positions = text
    ? await store.find({ phrases: [text], sort: "name", limit: MOST_SUGGESTED })
    : [];
  if (positions.length === 0) unknown(typed);
  const near = [...(await store.summaries(positions.map(({ id }) => id))).values()].map(candidate);
  throw new Error(
    `no device ${typed}; did you mean ${
      near.join(" or ")
    }? "${program()} devices --search TEXT" finds by a part`,
  );
}

export function devices(args: Arguments): Promise<number> {
  const { operand, options: { json, csv } } = args;
  if (json && csv) throw new UsageError("give --json or --csv, not both");
  const selection = selectionOf(args) ?? {};
  const order = option(args, "sort", parseSort) ?? (json ? {} : parseSort("name"));
  return withRegistry("look", async (source) => {
    const { store } = source;
    if (operand === undefined) {
      const filter = await filterFor(source, selection);
      const positions = await store.find(await ranked(source, { ...filter, ...order }));
      if (selection.unseenForMs !== undefined) {
        await noteSpared(source, selection, filter);
      }
      const found = viewsOf(source, positions);
      if (csv) await printLines(csvLines(found));
      else await (json ? printJsonList : listAsTable)(found);
      return 0;
    }
    const device = await findDevice(source, await requireId(store, operand)) ??
      unknown(operand);
    const { history, isCut } = await findHistory(store, device.id);
    if (csv) await printLines(csvLines([device]));
    else if (json) printJson({ ...device, history });
    else {
      showDetail(device, history);
      if (isCut) {
        complain(`note: there are older events; "${program()} history ${device.id}" lists all`);
      }
    }
    return 0;
  });
}

/** Says how many more devices than the filter `asked` finds the selection would have by their dates alone. */
export async function noteSpared(
  source: Source,
  selection: Selection,
  asked: Filter,
): Promise<void> {
  if (selection.unseenForMs === undefined && selection.status !== "overdue") return;
  const byDates = { ...await knownUpTo(source), wall: source.clock.wall() };
  const filter = await filterFor({ ...source, known: () => byDates }, selection);
  const spared = total(await countByStatus(source.store, { ...filter, countedUpTo: undefined })) -
    total(await countByStatus(source.store, asked));
  if (spared <= 0) return;
  complain(
    `note: ${spared} more device(s) look that silent by their dates, and are left out, since no ` +
      "worker is known to have listened for so long without hearing them",
  );
}

/** What matters most comes first, within 80 columns. A terminal gets no more than fits. */
export async function listAsTable(devices: AsyncGenerator<DeviceView>): Promise<void> {
  const isBrief = Deno.stdout.isTerminal();
  const rows = await Array.fromAsync(devices, (device) => [
    shortened(device.name, isBrief ? 22 : 30),
    [doubtOf(device) ?? device.status, ...marksOf(device)].join(", "),
    shortened(device.location, isBrief ? 14 : 20),
    device.seen_while_away ? WHILE_AWAY : ago(device.last_seen, systemClock.wall()),
    ...isBrief ? [device.id.slice(0, 8)] : [
      device.id,
      device.mac_address ?? "-",
      `${device.sensors.length}`,
      `${device.actors.length}`,
    ],
    device.problems.map(({ kind }) => kind).join(", "),
  ]);
  if (rows.length === 0) return complain("No devices.");
  const head = ["NAME", "STATUS", "LOCATION", "LAST SEEN", "ID"];
  if (!isBrief) head.push("MAC", "SENSORS", "ACTORS");
  if (rows.some((row) => row.at(-1))) head.push("PROBLEMS");
  console.log(formatTable([head, ...rows]));
}

function showDetail(device: DeviceView, history: HistoryView[]): void {
  const time = (iso: string | null): string =>
    iso ? `${localTime(iso)} (${ago(iso, systemClock.wall())})` : "never";
  const doubt = doubtOf(device);
  const facts = [
    ["Name", device.name],
    ["Id", device.id],
    ["MAC", device.mac_address ?? "-"],
    [
      "Status",
      doubt
        ? `${device.status}, but ${doubt}. ${describeDoubt(device, settings().lostAfter)}`
        : device.status + (device.expected ? ", as expected" : ""),
    ],
    ["Description", device.description],
    ["Location", device.location],
    ["First seen", time(device.first_seen)],
    [
      "Last seen",
      `${device.seen_while_away ? `${WHILE_AWAY}, before ` : ""}${time(device.last_seen)}`,
    ],
    ["Lost after", describeTimeout(device)],
    ...device.off
      ? [["Off", `${device.off}. ${describeOffTimes(device, systemClock.wall())}`]]
      : [],
    ...device.unsteady ? [["Unsteady", UNSTEADY_MEANS]] : [],
    ...device.muted_until ? [["Muted until", time(device.muted_until)]] : [],
    ...device.pinned.length > 0 ? [["Pinned", describePins(device)]] : [],
    ...device.problems.map(({ kind, message }) => ["Problem", `${kind}: ${message}`]),
  ];
  const components = LISTS.flatMap((list) =>
    device[list].map((c) => [KIND[list], c.id, codeName(DATA_TYPE, c.data_type_id), c.type, c.name])
  );
  const changes = history.flatMap((entry) =>
    describeChanges(entry).map((line, i) =>
      i === 0 ? [localTime(entry.time), entry.type, line] : ["", "", line]
    )
  );
  const tables = [
    [["KIND", "ID", "DATA", "TYPE", "NAME"], ...components],
    [["LOCAL TIME", "EVENT", "CHANGE"], ...changes],
  ].filter((rows) => rows.length > 1);
  console.log([facts, ...tables].map((rows) => formatTable(rows)).join("\n\n"));
}
