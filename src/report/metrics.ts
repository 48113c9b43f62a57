/** Prometheus text, written by hand because `deno compile` cannot embed prom-client. */
import type { Condition } from "../lib/condition.ts";
import { codeName, STATUS, STATUS_NAMES } from "../protocol/announcement.ts";
import type { Backlog } from "../intake/backlog.ts";

const BUCKETS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, Infinity];

/** What follows the metric's name (a suffix, labels), and the value. */
type Sample = [string, number];

export class Metrics {
  readonly messages = { created: 0, updated: 0, unchanged: 0, ignored: 0, rejected: 0 };
  warnings = 0;
  retries = 0;
  readonly #commits = BUCKETS.map(() => 0);
  #commitSeconds = 0;

  observeCommit(seconds: number): void {
    this.#commitSeconds += seconds;
    for (const [i, bound] of BUCKETS.entries()) if (seconds <= bound) this.#commits[i]++;
  }

  /** Without `counts`, the device gauges are left out rather than shown stale. */
  render(
    { backlog, broker, database }: { backlog: Backlog; broker: Condition; database: Condition },
    [counts, troubled]: Map<number, number>[] = [],
  ): string {
    const buckets = BUCKETS.map((bound, i): Sample => [
      `_bucket{le="${bound === Infinity ? "+Inf" : bound}"}`,
      this.#commits[i],
    ]);
    const own: [name: string, type: string, help: string, samples: Sample[] | number][] = [
      ["messages_total", "counter", "Messages by outcome.", labelled("outcome", this.messages)],
      ["devices", "gauge", "Devices by status.", counts ? labelled("status", byName(counts)) : []],
      [
        "devices_with_problems",
        "gauge",
        "Devices with a problem.",
        troubled ? total(troubled) : [],
      ],
      ["warnings_total", "counter", "Warnings on created or changed devices.", this.warnings],
      ["retries_total", "counter", "Transactions that failed and were retried.", this.retries],
      ["backlog_messages", "gauge", "Messages received and not yet stored.", backlog.length],
      ["backlog_bytes", "gauge", "Memory that the backlog takes.", backlog.bytes],
      ["broker_up", "gauge", "1 while subscribed.", Number(broker.up)],
      ["database_up", "gauge", "1 while the database answers and commits.", Number(database.up)],
      ["commit_duration_seconds", "histogram", "Time to store one batch.", [
        ...buckets,
        ["_sum", this.#commitSeconds],
        ["_count", this.#commits[BUCKETS.length - 1]],
      ]],
    ];
    return [
      ...own.map(([name, ...rest]) => family(`lambdaiot_${name}`, ...rest)),
      family("process_resident_memory_bytes", "gauge", "Resident memory.", Deno.memoryUsage().rss),
    ].join("");
  }
}

/** Has the four known statuses always, and `unknown` only when some row has another code. */
export function byName(counts: Map<number, number>): Record<string, number> {
  const named = Object.fromEntries<number>(STATUS_NAMES.map((name) => [name, 0]));
  for (const [code, count] of counts) {
    const name = codeName(STATUS, code);
    named[name] = (named[name] ?? 0) + count;
  }
  return named;
}

export function total(counts: Map<number, number>): number {
  return counts.values().reduce((sum, count) => sum + count, 0);
}

function labelled(label: string, values: Record<string, number>): Sample[] {
  return Object.entries(values).map(([key, value]) => [`{${label}="${key}"}`, value]);
}

function family(name: string, type: string, help: string, samples: Sample[] | number): string {
  const all = typeof samples === "number" ? [["", samples]] : samples;
  const lines = all.map(([suffix, value]) => `${name}${suffix} ${value}\n`);
  return `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n${lines.join("")}`;
}
