/** Messages about the worker itself. */
import { quoted } from "./inert.ts";
import type { Notification } from "./message.ts";

const LONGEST = { worker: 60, cause: 400 };

export type Part = "broker" | "database" | "group";

export function aboutOutage(part: Part, worker: string, cause: string | undefined): Notification {
  const why = cause ? `\n\n${quoted(cause, LONGEST.cause)}` : "";
  if (part === "group") {
    const title = "A worker is away";
    return {
      title,
      message: `${title}, and has been for five minutes or more.${why}`,
      devices: [],
    };
  }
  const title = `The ${part} is down`;
  const message =
    `${title} for the worker ${quoted(worker, LONGEST.worker)}, and has been for five ` +
    `minutes or more. Until it is back, that worker cannot tell which devices are lost.${why}`;
  return { title, message, devices: [] };
}

export function aboutReturn(part: Part, worker: string): Notification {
  if (part === "group") {
    const title = "No worker is away any more";
    return { title, message: `${title}, so lost devices are found again.`, devices: [] };
  }
  const title = `The ${part} is back`;
  return {
    title,
    message: `${title} for the worker ${quoted(worker, LONGEST.worker)}.`,
    devices: [],
  };
}

export function aboutFailedBackup(host: string, cause: string): Notification {
  const title = "The backup failed";
  const message = `${title} on ${quoted(host, LONGEST.worker)}. No earlier backup was replaced.` +
    `\n\n${quoted(cause, LONGEST.cause)}`;
  return { title, message, devices: [] };
}

export const TEST: Notification = {
  title: "Test from lambdaiot-discovery",
  message: "This is a test from lambdaiot-discovery. News of lost devices will arrive here.",
  devices: [],
};
