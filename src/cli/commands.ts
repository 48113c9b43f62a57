/** Every command. Each loads its own code, so that the worker carries none of the others'. */
import type { Command } from "./command.ts";

const text = { type: "string" } as const;
const flag = { type: "boolean" } as const;

const FILTERS = { status: text, problems: flag, search: text, "unseen-for": text };
const FILTER_USAGE = "[--search TEXT] [--status STATUS] [--problems] [--unseen-for DURATION]";

function setStatus(name: "disable" | "enable", summary: string): Command {
  const run: Command["run"] = async (args) => (await import("./admin.ts")).setStatus(args, name);
  const usage = `${name} DEVICE [--json]`;
  return { usage, summary, options: { json: flag }, takesOperand: true, run };
}

export const COMMANDS: Record<string, Command> = {
  run: {
    usage: "run",
    summary: "Run the worker (the default)",
    run: async () => (await import("./run.ts")).run(),
  },
  announce: {
    usage: "announce [FILE | --count N]",
    summary: "Publish a file, or simulated devices",
    options: { count: text },
    takesOperand: true,
    run: async (args) => (await import("./announce.ts")).announce(args),
  },
  check: {
    usage: "check FILE|-",
    summary: "Validate an announcement offline",
    takesOperand: true,
    run: async (args) => (await import("./firmware.ts")).check(args),
  },
  ids: {
    usage: "ids MAC [--sensors N] [--actors N] [--json]",
    summary: "Print the UUIDs that a device must use",
    options: { sensors: text, actors: text, json: flag },
    takesOperand: true,
    run: async (args) => (await import("./firmware.ts")).ids(args),
  },
  schema: {
    usage: "schema",
    summary: "Print the JSON Schema of an announcement",
    run: async () => (await import("./firmware.ts")).schema(),
  },
  devices: {
    usage: `devices [DEVICE] ${FILTER_USAGE} [--sort [-]name|[-]last_seen] [--json]`,
    summary: "List the devices, or show one",
    options: { ...FILTERS, sort: text, json: flag },
    takesOperand: true,
    run: async (args) => (await import("./devices.ts")).devices(args),
  },
  set: {
    usage: "set DEVICE [--name TEXT] [--description TEXT] [--location TEXT] " +
      "[--lost-after DURATION|off] [--reset FIELD] [--json]",
    summary: "Pin a device's name, description or location, or set its timeout",
    options: {
      name: text,
      description: text,
      location: text,
      "lost-after": text,
      reset: { ...text, multiple: true },
      json: flag,
    },
    takesOperand: true,
    run: async (args) => (await import("./admin.ts")).set(args),
  },
  disable: setStatus("disable", "Set a device's status to disabled"),
  enable: setStatus("enable", "Set a disabled device's status to ok"),
  forget: {
    usage: `forget DEVICE | ${FILTER_USAGE} [--yes] [--json]`,
    summary: "Delete a device, or all that match, with components and history",
    options: { ...FILTERS, yes: flag, json: flag },
    takesOperand: true,
    run: async (args) => (await import("./admin.ts")).forget(args),
  },
  history: {
    usage: "history [--since DURATION|TIME] [--type TYPE] [--json]",
    summary: "List the fleet's events, newest first",
    options: { since: text, type: text, json: flag },
    run: async (args) => (await import("./history.ts")).history(args),
  },
  notify: {
    usage: "notify",
    summary: "Send a test message to NOTIFY_URL",
    run: async () => (await import("./notify.ts")).notify(),
  },
  migrate: {
    usage: "migrate",
    summary: "Create or upgrade the tables, and exit",
    run: async () => (await import("./storage.ts")).migrate(),
  },
  copy: {
    usage: "copy --to URL [--overwrite] [--to-ca-file FILE|none] [--json]",
    summary: "Copy the registry from DATABASE_URL to another store",
    options: { to: text, overwrite: flag, "to-ca-file": text, json: flag },
    run: async (args) => (await import("./storage.ts")).copy(args),
  },
  backup: {
    usage: "backup FILE [--json]",
    summary: "Write the registry to a SQLite file, replacing it once complete",
    options: { json: flag },
    takesOperand: true,
    run: async (args) => (await import("./storage.ts")).backup(args),
  },
  restore: {
    usage: "restore FILE [--yes] [--json]",
    summary: "Put a backup back",
    options: { yes: flag, json: flag },
    takesOperand: true,
    run: async (args) => (await import("./restore.ts")).restore(args),
  },
  doctor: {
    usage: "doctor [--listen DURATION]",
    summary: "Check settings, broker and database, changing nothing",
    options: { listen: text },
    run: async (args) => (await import("./doctor.ts")).doctor(args),
  },
  health: {
    usage: "health [--json]",
    summary: "Exit 0 if the local worker is ready",
    options: { json: flag },
    run: async (args) => (await import("./health.ts")).health(args),
  },
};
