import { Alarm } from "../../lib/alarm.ts";
import { type Monotonic, plus, systemClock } from "../../lib/clock.ts";
import { Timeout } from "../../lib/time.ts";
import { type Connection, DEADLINE_MS } from "./dialect.ts";

/**
 * Gives up on statements that take too long. They share one timer: in Deno even a cancelled timer
 * wakes the process, and a quiet worker would do little else.
 */
export class Deadlines {
  readonly #running = new Set<{ dueAt: Monotonic; reject(error: Error): void }>();
  readonly #alarm = new Alarm(systemClock, () => this.#rejectOverdue());

  /** The same connection, with a deadline on every call. */
  on(connection: Connection): Connection {
    return {
      get alive(): boolean {
        return connection.alive;
      },
      query: (sql, params) => this.#limit(connection.query(sql, params)),
      keyed: (table, key) => this.#limit(connection.keyed(table, key)),
      insert: (...args) => this.#limit(connection.insert(...args)),
      update: (...args) => this.#limit(connection.update(...args)),
      remove: (...args) => this.#limit(connection.remove(...args)),
      close: () => connection.close(),
    };
  }

  /** Gives up on all that still run. */
  close(): void {
    this.#alarm.stop();
    for (const { reject } of this.#running) reject(new Error("the store is closed"));
  }

  #limit<T>(work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const statement = { dueAt: plus(systemClock.monotonic(), DEADLINE_MS), reject };
      this.#running.add(statement);
      this.#alarm.ringBy(statement.dueAt);
      work.then(resolve, reject).then(() => this.#running.delete(statement));
    });
  }

  #rejectOverdue(): void {
    for (const statement of this.#running) {
      if (statement.dueAt > systemClock.monotonic()) return this.#alarm.ringBy(statement.dueAt);
      this.#running.delete(statement);
      statement.reject(new Timeout(`no answer within ${DEADLINE_MS / 1000} s`));
    }
  }
}
