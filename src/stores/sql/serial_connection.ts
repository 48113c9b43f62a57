import { msSince, systemClock } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import { Locked, Outage, Refusal } from "../../registry/errors.ts";
import type { Deadlines } from "./deadlines.ts";
import { type Connection, DEADLINE_MS, type Dialect, type Row } from "./dialect.ts";
import { Denied, grantCure } from "./rights.ts";

/** What the connections of one store have in common. */
export interface Server {
  mustTakeWrites: boolean;
  /** How often a connection has been given up. The others are then given up too. */
  failures: number;
  /** Unset for a database in our own process, where no timer could interrupt a statement. */
  deadlines: Deadlines | undefined;
}

/** One connection, opened on demand, used by one caller at a time, with a deadline on every call. */
export class SerialConnection {
  #connection: Connection | undefined;
  #turn: Promise<unknown> = Promise.resolve();
  #closed = false;
  /** The server's count when this connection was opened. */
  #failuresSeen = 0;

  constructor(readonly dialect: Dialect, readonly server: Server, readonly isForWrites = false) {}

  /** Gives the values of these expressions, if the server is fit for use. */
  ping(expressions: string[]): Promise<Row> {
    return this.use((connection) => this.#check(connection, expressions));
  }

  /** A replica would answer from the past, and so would a primary that has been demoted. */
  async #check(connection: Connection, expressions: string[] = []): Promise<Row> {
    const { isReadOnly, queryAlone } = this.dialect;
    const sql = `SELECT ${[isReadOnly, ...expressions].join(", ")}`;
    const [[readOnly, ...values]] =
      await (queryAlone?.(connection, sql, []) ?? connection.query(sql));
    if (!Number(readOnly) || !this.server.mustTakeWrites) return values;
    throw new Outage(
      "the server is read-only; if it is a replica, DATABASE_URL must lead to the primary",
    );
  }

  /** `unhurried` is the same connection, without the deadline. */
  use<T>(work: (connection: Connection, unhurried: Connection) => Promise<T>): Promise<T> {
    const asked = systemClock.monotonic();
    const result = this.#turn.then(async () => {
      // Otherwise callers would pile up behind a frozen server, ten seconds each.
      if (msSince(asked, systemClock) > DEADLINE_MS) {
        throw new Error("the database does not answer");
      }
      const isNew = !this.#isFit();
      const unhurried = isNew || !this.#connection ? await this.#open() : this.#connection;
      const connection = this.server.deadlines?.on(unhurried) ?? unhurried;
      try {
        if (isNew && !this.dialect.inProcess) await this.#check(connection);
        return await work(connection, unhurried);
      } catch (thrown) {
        const error = await this.#named(thrown, connection);
        // After anything else the next connection may reach a better server, as after a failover.
        if (!(error instanceof Refusal || error instanceof Locked)) this.#giveUp();
        else await connection.query("ROLLBACK").catch(() => this.#giveUp());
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

  async #named(cause: unknown, connection: Connection): Promise<unknown> {
    const kind = this.dialect.classify(cause);
    if (kind === "denied" || cause instanceof Denied) {
      const lacks = cause instanceof Denied ? cause.lacks : "rows";
      const cure = await grantCure(connection, this.dialect, lacks).catch(() => undefined);
      return cure ? new Error(`${messageOf(cause)}; ${cure}`, { cause }) : cause;
    }
    if (kind === "exhausted") return new Outage(messageOf(cause), { cause });
    if (kind === "damaged") return this.dialect.damaged(cause);
    if (kind !== "locked") return cause;
    return new Locked(`another program holds a lock (${messageOf(cause)})`, { cause });
  }

  /** All connect anew when one has had to, so that none stays behind on the old server. */
  #isFit(): boolean {
    if (this.#connection && !this.#connection.alive) this.#giveUp();
    return this.#connection !== undefined && this.#failuresSeen === this.server.failures;
  }

  #giveUp(): void {
    const isNews = this.#failuresSeen === this.server.failures && !this.dialect.inProcess;
    if (isNews) this.server.failures++;
    this.#drop();
  }

  async #open(): Promise<Connection> {
    this.#drop();
    this.#failuresSeen = this.server.failures;
    if (!this.#closed) {
      this.#connection = await this.#connect();
      if (!this.#closed) return this.#connection;
      this.#drop();
    }
    throw new Error("the store is closed");
  }

  async #connect(): Promise<Connection> {
    try {
      return await this.dialect.connect(this.isForWrites);
    } catch (error) {
      throw this.dialect.classify(error) === "damaged" ? this.dialect.damaged(error) : error;
    }
  }

  #drop(): void {
    this.#connection?.close();
    this.#connection = undefined;
  }
}
