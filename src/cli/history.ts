/** The command that shows what has happened in the fleet. */
import {
  eventPage,
  type EventView,
  parseEventType,
  parseSince,
  suffixesIn,
} from "../fleet/events.ts";
import { describeChanges, hasDetails } from "../fleet/wording.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { EventQuery } from "../registry/queries.ts";
import { type Arguments, complain, option, printJsonList, settings } from "./command.ts";
import { requireId, selectionOf, unknown } from "./devices.ts";
import { formatTable, localTime, shortened } from "./table.ts";
import { withStore } from "./with_store.ts";

const EVENTS_PER_READ = 1000;
const CHANGES_SHOWN = 3;

export function history(args: Arguments): Promise<number> {
  // Before --since is read, since the settings may name the time zone.
  const { database } = settings();
  const since = option(args, "since", parseSince);
  const type = option(args, "type", parseEventType);
  const { location } = selectionOf(args) ?? {};
  return withStore(database, "look", async (store) => {
    const ids = args.operand === undefined ? undefined : [await requireId(store, args.operand)];
    if (ids && (await store.summaries(ids)).size === 0) unknown(args.operand ?? "");
    const of = ids || location !== undefined ? { ids, location } : undefined;
    const events = allEvents(store, { of, since, type, limit: EVENTS_PER_READ });
    await (args.options.json
      ? printJsonList(events)
      : printTable(store, await Array.fromAsync(events)));
    return 0;
  });
}

async function* allEvents(store: DeviceFinder, query: EventQuery): AsyncGenerator<EventView> {
  let after: EventQuery["after"];
  do {
    const page = await eventPage(store, { ...query, after });
    yield* page.events;
    after = page.next;
  } while (after);
}

async function printTable(store: DeviceFinder, events: EventView[]): Promise<void> {
  const isBrief = Deno.stdout.isTerminal();
  const suffix = await suffixesIn(store, events);
  const rows = events.map((event) => [
    localTime(event.time),
    event.type,
    shortened(event.name ?? "-", isBrief ? 22 : 26) + suffix(event),
    shortened(event.location ?? "", isBrief ? 14 : 20),
    isBrief ? event.device_id.slice(0, 8) : event.device_id,
    hasDetails(event) ? describeChanges(event, CHANGES_SHOWN).join("; ") : whyExpected(event),
  ]);
  if (rows.length === 0) return complain("No events.");
  console.log(formatTable([["LOCAL TIME", "EVENT", "NAME", "LOCATION", "ID", "CHANGES"], ...rows]));
}

function whyExpected({ changes: [change] }: EventView): string {
  return change?.expected ? `expected (${change.expected})` : "";
}
