/** The storage port on any SQL database. */
import { STATUS } from "../../protocol/announcement.ts";
import type { Device, HistoryEntry } from "../../registry/records.ts";
import type { Claim, DeviceQuery, Sighting, Store, Transaction } from "../../registry/store.ts";
import { messageOf } from "../../lib/errors.ts";
import { patiently } from "../../registry/patience.ts";
import { type Dialect, inTransaction } from "./dialect.ts";
import { Lane } from "./lane.ts";
import { migrate, survey, tryWrites } from "./migrate.ts";
import { Reader, toId } from "./read.ts";
import { type Table, TABLES } from "./tables.ts";
import { refusable, Writer } from "./write.ts";

export class SqlStore implements Store {
  readonly #dialect: Dialect;
  // Three connections, so that a slow search delays neither a commit nor the readiness check.
  readonly #writes: Lane;
  readonly #reads: Lane;
  readonly #pings: Lane;
  #missing: Table[] = [];

  constructor(dialect: Dialect, readonly readOnly = false) {
    this.#dialect = dialect;
    this.#writes = new Lane(dialect);
    this.#reads = dialect.oneConnection ? this.#writes : new Lane(dialect);
    this.#pings = dialect.oneConnection ? this.#writes : new Lane(dialect);
  }

  async prepare(): Promise<string[]> {
    const dialect = this.#dialect;
    if (!this.readOnly) return patiently(() => this.#writes.use((c) => migrate(c, dialect)));
    if (!(await this.#survey()).includes("devices")) return [];
    throw new Error("there is no table devices, or this account has no right to it");
  }

  async examine(): Promise<string[]> {
    const dialect = this.#dialect;
    const findings = await this.#read(({ connection }) => dialect.inspect(connection));
    const missing = await this.#survey();
    const cure = "run migrate, with an account that may create tables";
    if (missing.length > 0) {
      findings.push(`it lacks ${missing.join(", ")}, or may not see them; ${cure}`);
    }
    for (const table of (Object.keys(TABLES) as Table[]).filter((one) => !missing.includes(one))) {
      await this.#writes.use((connection) => tryWrites(connection, dialect, table)).catch(
        (error) => {
          const cure = dialect.classify(error) === "denied"
            ? "; grant INSERT, UPDATE and DELETE"
            : "";
          findings.push(`cannot write ${table}: ${messageOf(error)}${cure}`);
        },
      );
    }
    return findings;
  }

  async #survey(): Promise<Table[]> {
    return this.#missing = (await this.#read((r) => survey(r.connection, r.dialect))).missing;
  }

  transaction<T>(work: (transaction: Transaction) => Promise<T>): Promise<T> {
    return this.#writes.use(async (connection) => {
      const reader = new Reader(connection, this.#dialect, this.#missing);
      const writer = new Writer(reader);
      for (const sql of this.#dialect.begin) await connection.query(sql);
      const result = await work({
        load: async (ids) => {
          const state = await reader.load(ids, true);
          for (const [id, { details }] of state) if (details) writer.unlocked.set(id, details);
          return state;
        },
        owners: (ids) => reader.owners(ids),
        write: (writes) => writer.write(writes),
      });
      // A deferred constraint speaks up only now.
      await refusable(this.#dialect, "at commit", connection.query("COMMIT"));
      return result;
    });
  }

  async devices(query: DeviceQuery): Promise<Device[]> {
    const state = await this.#read(async (r) => r.load(await r.matchingIds(query), false));
    return [...state.values()].filter((stored): stored is Device => !!stored.details);
  }

  history(ids: string[]): Promise<Map<string, HistoryEntry[]>> {
    return this.#read((reader) => reader.history(ids));
  }

  claims(derivedIds: string[]): Promise<Claim[]> {
    return this.#read((reader) => reader.claims(derivedIds));
  }

  async counts(filter = {}): Promise<Map<number, number>> {
    const rows = await this.#read((reader) =>
      reader.connection.query(
        `SELECT status_id, COUNT(*) FROM ${reader.devices(filter)} GROUP BY status_id`,
      )
    );
    return new Map(rows.map(([status, count]) => [Number(status), Number(count)]));
  }

  async lastHeard(side: "before" | "after", time: number): Promise<Sighting[]> {
    const sql = `SELECT ${this.#dialect.readId("p.id")}, p.last_seen FROM discovery_devices p ` +
      `JOIN devices d ON d.id = p.id WHERE d.status_id = ${STATUS.ok} ` +
      `AND p.last_seen ${side === "after" ? ">" : "<="} ?`;
    const rows = await this.#read(({ connection }) => connection.query(sql, [time]));
    return rows.map(([id, lastSeen]) => ({ id: toId(id), last_seen: Number(lastSeen) }));
  }

  /** Always in a transaction: behind PgBouncer, only there does the chosen schema apply. */
  #read<T>(work: (reader: Reader) => Promise<T>): Promise<T> {
    return this.#reads.use((connection) =>
      inTransaction(
        connection,
        this.#dialect.beginSnapshot,
        () => work(new Reader(connection, this.#dialect, this.#missing)),
      )
    );
  }

  async ping(): Promise<void> {
    await this.#pings.use((connection) => connection.query("SELECT 1"));
  }

  close(): Promise<void> {
    for (const lane of [this.#writes, this.#reads, this.#pings]) lane.close();
    return Promise.resolve();
  }
}
