/** The worker's log: one line an event on standard output, whatever the devices send. */
import { writeFileSync } from "node:fs";
import { configureSync, type LogRecord } from "@logtape/logtape";
import type { Config } from "../config/config.ts";
import { printable } from "../lib/printable.ts";

const STDOUT = 1;

let pending: string[] = [];

export function configureLog({ level, format }: Config["log"]): void {
  const sink = (record: LogRecord): void => {
    // One write for all the lines of a batch.
    if (pending.push(formatLine(record, format)) === 1) queueMicrotask(flushLog);
  };
  configureSync({
    sinks: { sink },
    loggers: [
      { category: "discovery", sinks: ["sink"], lowestLevel: level === "warn" ? "warning" : level },
      { category: ["logtape", "meta"], sinks: ["sink"], lowestLevel: "error" },
    ],
  });
}

export function flushLog(): void {
  const lines = pending;
  pending = [];
  try {
    // `console.log` would keep up to 10 MB of them, for a debugger that might come.
    if (lines.length > 0) writeFileSync(STDOUT, `${lines.join("\n")}\n`);
  } catch {
    // A closed pipe or a full disk under the log must not stop discovery.
  }
}

function formatLine(record: LogRecord, format: Config["log"]["format"]): string {
  const time = new Date(record.timestamp).toISOString();
  const level = record.level === "warning" ? "warn" : record.level;
  const message = record.message.join("");
  return printable(
    format === "json"
      ? JSON.stringify({ time, level, message, ...record.properties })
      : `${time} ${level.toUpperCase().padEnd(5)} ${message}`,
  );
}
