/** Every command. Each loads its own code, so that the worker carries none of the others'. */
import { FIELD_NAMES, FIELD_OPTIONS, FIELDS, optionName } from "../fleet/fields.ts";
import type { Command, Option } from "./command.ts";

const json: Option = { help: "Print JSON, for programs" };
const yes: Option = {
  help: "Change the devices that the filters match; else they are only listed",
};

const FILTERS: Record<string, Option> = {
  search: {
    value: "TEXT",
    help: "Only devices with this phrase in a text, MAC, id, sensor or actor",
    repeats: true,
  },
  at: {
    value: "LOCATION",
    help: 'Only devices whose whole location is this, in any case; "" for none',
  },
  status: {
    value: "STATUS",
    help:
      "Only ok, pending, lost, expected, unexpected, disabled, overdue, unwatched, muted or unsteady devices",
  },
  problems: { help: "Only devices with a problem" },
  "unseen-for": { value: "DURATION", help: "Only devices last heard longer ago, such as 90d" },
};

function setStatus(name: "disable" | "enable", summary: string): Command {
  return {
    summary,
    operand: "[DEVICE]",
    options: { ...FILTERS, yes, json },
    examples: [`${name} "Cold store"`, `${name} --at Greenhouse --yes`],
    run: async (args) => (await import("./admin.ts")).setStatus(args, name),
  };
}

export const COMMANDS: Record<string, Command> = {
  run: {
    summary: "Run the worker (the default)",
    examples: ["run"],
    run: async () => (await import("./run.ts")).run(),
  },
  devices: {
    summary: "List the devices, or show one",
    operand: "[DEVICE]",
    options: {
      ...FILTERS,
      sort: {
        value: "FIELD",
        help: "By name, location, status, first_seen or last_seen; a - before it reverses",
      },
      csv: { help: "Print CSV, for a spreadsheet" },
      json,
    },
    examples: ["devices --status lost --sort -last_seen", "devices --at Cellar --csv"],
    run: async (args) => (await import("./devices.ts")).devices(args),
  },
  history: {
    summary: "List the fleet's events, newest first",
    operand: "[DEVICE]",
    options: {
      at: FILTERS.at,
      since: {
        value: "WHEN",
        help:
          'Only from then on: a duration, or a time such as 22:00, yesterday or "2026-01-31 22:00"',
      },
      type: { value: "TYPE", help: "Only created, updated, lost or recovered" },
      json,
    },
    examples: ["history --since 12h --type lost", "history Freezer --since yesterday"],
    run: async (args) => (await import("./history.ts")).history(args),
  },
  set: {
    summary: "Pin a name, description or location; set a timeout or off-times, or mute",
    operand: "[DEVICE]",
    options: {
      ...Object.fromEntries(FIELD_NAMES.map((name) => [optionName(name), FIELDS[name].option])),
      from: { value: "FILE", help: "Take the devices and their values from a spreadsheet's CSV" },
      reset: { value: "FIELD", help: `Undo ${FIELD_OPTIONS}`, repeats: true },
      ...FILTERS,
      yes,
      json,
    },
    examples: [
      'set "Cold store" --name Freezer',
      "set --at Barn --lost-after 25h --yes",
      "set --at Barn --mute 4h --yes",
      'set --at Workshop --off "18:00-07:00, Sat-Sun" --yes',
      "set --from boards.csv --yes",
    ],
    async run(args): Promise<number> {
      const { from } = args.options;
      if (from === undefined) return (await import("./admin.ts")).set(args);
      return (await import("./sheet.ts")).setFromSheet(args, String(from));
    },
  },
  replace: {
    summary: "Give a new board the name, location and timeout of an old one",
    operand: "OLD NEW",
    options: { json },
    examples: ['replace "Pen 7" 24:6f:28:6a:76:d5'],
    run: async (args) => (await import("./replace.ts")).replace(args),
  },
  disable: setStatus("disable", "Set the status of devices to disabled"),
  enable: setStatus(
    "enable",
    "Set the status of disabled devices to ok, or to lost if they still are",
  ),
  forget: {
    summary: "Delete devices, with their components and history",
    operand: "[DEVICE]",
    options: {
      ...FILTERS,
      "with-readings": {
        help: "Even if other tables refer to it; their keys may then delete those rows",
      },
      yes,
      json,
    },
    examples: ["forget aa:bb:cc:dd:ee:ff", "forget --unseen-for 90d --yes"],
    run: async (args) => (await import("./forget.ts")).forgetCommand(args),
  },
  notify: {
    summary: "Send a test message to NOTIFY_URL",
    examples: ["notify"],
    run: async () => (await import("./notify.ts")).notify(),
  },
  backup: {
    summary: "Write the registry to a SQLite file, replacing it once complete",
    operand: "FILE",
    options: { notify: { help: "If it fails, also tell NOTIFY_URL" }, json },
    examples: ["backup discovery-backup.db"],
    run: async (args) => (await import("./backup.ts")).backup(args),
  },
  restore: {
    summary: "Put a backup back",
    operand: "FILE",
    options: {
      yes: { help: "Do it; else it only says what it would do" },
      "with-readings": {
        help: "On SQLite, even if other programs' rows stay only in the file set aside",
      },
      json,
    },
    examples: ["restore discovery-backup.db --yes"],
    run: async (args) => (await import("./restore.ts")).restore(args),
  },
  copy: {
    summary: "Copy the registry from DATABASE_URL to another store",
    options: {
      to: { value: "URL", help: "The other store, written as DATABASE_URL is", required: true },
      overwrite: { help: "Replace devices for which the other store has other data" },
      "to-ca-file": { value: "FILE", help: "The other store's CA, or none; else DATABASE_CA_FILE" },
      json,
    },
    examples: ["copy --to postgres://discovery:PASSWORD@localhost/lambdaiot"],
    run: async (args) => (await import("./storage.ts")).copy(args),
  },
  migrate: {
    summary: "Create or upgrade the tables, and exit",
    examples: ["migrate"],
    run: async () => (await import("./storage.ts")).migrate(),
  },
  doctor: {
    summary: "Check settings, broker and database, changing nothing",
    options: {
      listen: {
        value: "DURATION",
        help: "Also listen this long for announcements on wrong topics",
      },
    },
    examples: ["doctor --listen 1m"],
    run: async (args) => (await import("./doctor.ts")).doctor(args),
  },
  health: {
    summary: "Exit 0 if the local worker is ready",
    options: { json },
    examples: ["health"],
    run: async (args) => (await import("./health.ts")).health(args),
  },
  announce: {
    summary: "Publish a file, or simulated devices",
    operand: "[FILE]",
    options: { count: { value: "N", help: "How many devices to simulate, instead of a file" } },
    examples: ["announce --count 20", "announce announcement.json"],
    run: async (args) => (await import("./announce.ts")).announce(args),
  },
  check: {
    summary: "Validate an announcement offline",
    operand: "FILE|-",
    examples: ["check announcement.json"],
    run: async (args) => (await import("./firmware.ts")).check(args),
  },
  ids: {
    summary: "Print the UUIDs that a device must use",
    operand: "MAC",
    options: {
      sensors: { value: "N", help: "For so many sensors; else for one" },
      actors: { value: "N", help: "For so many actors; else for one" },
      json,
    },
    examples: ["ids aa:bb:cc:dd:ee:ff --sensors 3 --actors 2"],
    run: async (args) => (await import("./firmware.ts")).ids(args),
  },
  schema: {
    summary: "Print the JSON Schema of an announcement",
    examples: ["schema"],
    run: async () => (await import("./firmware.ts")).schema(),
  },
};
