import { msSince, systemClock } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import { within } from "../../lib/time.ts";
import { Locked, Outage, Refusal } from "../../registry/errors.ts";
import { type Connection, DEADLINE_MS, type Dialect } from "./dialect.ts";

/** One connection, opened on demand, used by one caller at a time, with a deadline on every call. */
export class Lane {
  #connection: Connection | undefined;
  #turn: Promise<unknown> = Promise.resolve();
  #closed = false;

  constructor(readonly dialect: Dialect) {}

  /** `unhurried` is the same connection, without the deadline. */
  use<T>(work: (connection: Connection, unhurried: Connection) => Promise<T>): Promise<T> {
    const asked = systemClock.monotonic();
    const result = this.#turn.then(async () => {
      // Otherwise callers would pile up behind a frozen server, ten seconds each.
      if (msSince(asked, systemClock) > DEADLINE_MS) {
        throw new Error("the database does not answer");
      }
      const connection = await this.#open();
      try {
        return await work(withDeadlines(connection), connection);
      } catch (thrown) {
        const error = this.#named(thrown);
        // After anything else the next connection may reach a better server, as after a failover.
        if (!(error instanceof Refusal || error instanceof Locked)) this.#drop();
        else await within(DEADLINE_MS, connection.query("ROLLBACK")).catch(() => this.#drop());
        throw error;
      }
    });
    this.#turn = result.catch(() => {});
    return result;
  }

  close(): void {
    this.#closed = true;
    this.#drop();
  }

  #named(cause: unknown): unknown {
    const kind = this.dialect.classify(cause);
    if (kind === "exhausted") return new Outage(messageOf(cause), { cause });
    if (kind === "damaged") return this.dialect.damaged(cause);
    if (kind !== "locked") return cause;
    return new Locked(`another program holds a lock (${messageOf(cause)})`, { cause });
  }

  async #open(): Promise<Connection> {
    if (this.#connection?.alive) return this.#connection;
    this.#drop();
    if (!this.#closed) {
      this.#connection = await this.#connect();
      if (!this.#closed) return this.#connection;
      this.#drop();
    }
    throw new Error("the store is closed");
  }

  async #connect(): Promise<Connection> {
    try {
      return await this.dialect.connect();
    } catch (error) {
      throw this.dialect.classify(error) === "damaged" ? this.dialect.damaged(error) : error;
    }
  }

  #drop(): void {
    this.#connection?.close();
    this.#connection = undefined;
  }
}

function withDeadlines(connection: Connection): Connection {
  return {
    get alive(): boolean {
      return connection.alive;
    },
    query: (...args) => within(DEADLINE_MS, connection.query(...args)),
    keyed: (...args) => within(DEADLINE_MS, connection.keyed(...args)),
    insert: (...args) => within(DEADLINE_MS, connection.insert(...args)),
    update: (...args) => within(DEADLINE_MS, connection.update(...args)),
    remove: (...args) => within(DEADLINE_MS, connection.remove(...args)),
    close: () => connection.close(),
  };
}
