/** Messages about the worker itself. */
import { roughly, weekdayAndTime } from "../fleet/wording.ts";
import { type Gap, RECORD_EVERY_MS } from "../liveness/gaps.ts";
import { quoted } from "./inert.ts";
import type { Notification } from "./message.ts";

const LONGEST = { worker: 60, cause: 400 };

const HOUR_MS = 3_600_000;
const MOST_GAPS = 5;
const ENDINGS: Record<Gap["ending"], string> = {
  stop: "The worker had been stopped.",
  crash: "The worker was not stopped: it lost power or crashed.",
  outage: "At first the worker ran, but it stood still or had no broker or database.",
};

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

/** The latest comes first. Unless the record `isExact`, a crash may hide the end of the listening. */
export function aboutGaps(gaps: Gap[], isExact: boolean): Notification {
  const headline = ({ from, to }: Gap): string => {
    const stepMs = to - from < 3 * HOUR_MS ? HOUR_MS / 4 : HOUR_MS;
    return `Nothing was watched for about ${roughly(stepMs * Math.round((to - from) / stepMs))}`;
  };
  const latest = gaps.toReversed().slice(0, MOST_GAPS);
  const paragraphs = latest.map((gap) => {
    const [from, to] = [gap.from, gap.to].map((time) => weekdayAndTime(time, latest[0].to));
    return [
      `${headline(gap)}, from ${from} to ${to}.`,
      ENDINGS[gap.ending],
      gap.ending === "crash" && !isExact &&
      `It may have listened for up to ${roughly(RECORD_EVERY_MS)} more than is on record.`,
      gap.afterJump && "This goes by a clock that has just jumped.",
    ].filter(Boolean).join(" ");
  });
  const earlier = gaps.length - latest.length;
  if (earlier > 0) paragraphs.push(`There were ${earlier} more such times before.`);
  return { title: headline(latest[0]), message: paragraphs.join("\n\n"), devices: [] };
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
