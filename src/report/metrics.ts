/** Prometheus text, written by hand because `deno compile` cannot embed prom-client. */
import { byName, type Census, total } from "../fleet/census.ts";
import type { Intake } from "../intake/intake.ts";
import type { Condition } from "../lib/condition.ts";

const BUCKETS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, Infinity];

/** What follows the metric's name (a suffix, labels), and the value. */
type Sample = [string, number];

/** What the gauges are read from. */
export interface Gauged {
  intake: Pick<Intake, "backlog" | "delay">;
  broker: Condition;
  database: Condition;
  /** Without it, the device gauges are left out rather than shown stale. */
  census: Census | undefined;
  notifyFails: boolean;
}

export class Metrics {
  readonly messages = { created: 0, updated: 0, unchanged: 0, ignored: 0, rejected: 0 };
  readonly notifications = { sent: 0, failed: 0 };
  warnings = 0;
  retries = 0;
  readonly #commits = BUCKETS.map(() => 0);
  #commitSeconds = 0;

  observeCommit(seconds: number): void {
    this.#commitSeconds += seconds;
    for (const [i, bound] of BUCKETS.entries()) if (seconds <= bound) this.#commits[i]++;
  }

  render({ intake, broker, database, census, notifyFails }: Gauged): string {
    const { backlog, delay } = intake;
    const statuses = census && labelled("status", byName(census.counts));
    const troubled = census && total(census.withProblems);
    const notifications = labelled("outcome", this.notifications);
    return [
      counter("messages_total", "Messages by outcome.", labelled("outcome", this.messages)),
      gauge("devices", "Devices by status.", statuses),
      gauge("expected_losses", "Lost devices that are muted or meant to be off.", census?.expected),
      gauge("devices_with_problems", "Devices with a problem.", troubled),
      gauge("devices_overdue", "Devices past their timeout and not yet lost.", census?.overdue),
      gauge("devices_unwatched", "Devices that are ok and have no timeout.", census?.unwatched),
      counter("warnings_total", "Warnings on created or changed devices.", this.warnings),
      counter("retries_total", "Transactions that failed and were retried.", this.retries),
      counter("notifications_total", "Requests to NOTIFY_URL by outcome.", notifications),
      gauge("notifications_failing", "1 if the last notification failed.", Number(notifyFails)),
      gauge("backlog_messages", "Messages received and not yet stored.", backlog.length),
      gauge("backlog_bytes", "Memory that the backlog takes.", backlog.bytes),
      gauge("backlog_oldest_seconds", "Age of the oldest message not stored.", delay.ms / 1000),
      gauge("broker_up", "1 while subscribed.", Number(broker.up)),
      gauge("database_up", "1 while the database answers and commits.", Number(database.up)),
      this.#histogram(),
      family("process_resident_memory_bytes", "gauge", "Resident memory.", Deno.memoryUsage().rss),
    ].join("");
  }

  #histogram(): string {
    const buckets = BUCKETS.map((bound, i): Sample => [
      `_bucket{le="${bound === Infinity ? "+Inf" : bound}"}`,
      this.#commits[i],
    ]);
    return family("lambdaiot_commit_duration_seconds", "histogram", "Time to store one batch.", [
      ...buckets,
      ["_sum", this.#commitSeconds],
      ["_count", this.#commits[BUCKETS.length - 1]],
    ]);
  }
}

function counter(name: string, help: string, samples: Sample[] | number): string {
  return family(`lambdaiot_${name}`, "counter", help, samples);
}

function gauge(name: string, help: string, samples: Sample[] | number = []): string {
  return family(`lambdaiot_${name}`, "gauge", help, samples);
}

function labelled(label: string, values: Record<string, number>): Sample[] {
  return Object.entries(values).map(([key, value]) => [`{${label}="${key}"}`, value]);
}

function family(name: string, type: string, help: string, samples: Sample[] | number): string {
  const all = typeof samples === "number" ? [["", samples]] : samples;
  const lines = all.map(([suffix, value]) => `${name}${suffix} ${value}\n`);
  return `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n${lines.join("")}`;
}
