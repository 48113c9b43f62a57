/** The command that shows what has happened in the fleet. */
import { eventPage, type EventView, parseEventType, parseSince } from "../fleet/events.ts";
import { describeChanges } from "../fleet/wording.ts";
import type { DeviceFinder } from "../registry/parts/finding.ts";
import type { EventQuery } from "../registry/queries.ts";
import { type Arguments, complain, option, printJsonList, settings } from "./command.ts";
import { formatTable } from "./table.ts";
import { withStore } from "./with_store.ts";

const EVENTS_PER_READ = 1000;
const CHANGES_SHOWN = 3;

export function history(args: Arguments): Promise<number> {
  // Before --since is read, since the settings may name the time zone.
  const { database } = settings();
  const since = option(args, "since", parseSince);
  const type = option(args, "type", parseEventType);
  return withStore(database, "look", async (store) => {
    const events = allEvents(store, { since, type, limit: EVENTS_PER_READ });
    await (args.options.json ? printJsonList(events) : printTable(events));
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

async function printTable(events: AsyncIterable<EventView>): Promise<void> {
  const rows = await Array.fromAsync(events, (event) => [
    localTime(new Date(event.time)),
    event.type,
    event.device_id,
    event.name ?? "-",
    event.location ?? "",
    event.type === "updated" ? describeChanges(event.changes, CHANGES_SHOWN).join("; ") : "",
  ]);
  if (rows.length === 0) return complain("No events.");
  console.log(formatTable([["LOCAL TIME", "EVENT", "ID", "NAME", "LOCATION", "CHANGES"], ...rows]));
}

/** Such as `2026-01-31 22:00:05`, which `--since` reads back. */
function localTime(time: Date): string {
  const shifted = new Date(time.getTime() - time.getTimezoneOffset() * 60_000);
  return shifted.toISOString().slice(0, 19).replace("T", " ");
}
