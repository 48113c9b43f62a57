/** The storage port on any SQL database. */
import { type ToTell } from "../../registry/parts/notices.ts";
import type { ListeningTime, WallTime } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import { unique } from "../../lib/lists.ts";
import { Pacer } from "../../lib/paced.ts";
import { NoRegistry } from "../../registry/errors.ts";
import type { NotifierState, Told } from "../../registry/notices.ts";
import type { Grouping, Namesakes, Summarised, Tally } from "../../registry/parts/finding.ts";
import type { Claim } from "../../registry/parts/intake.ts";
import type { TimeoutRange, Watched } from "../../registry/parts/liveness.ts";
import type { DeviceExport } from "../../registry/parts/upkeep.ts";
import { patiently } from "../../registry/patience.ts";
import type {
  DeviceQuery,
  EventKey,
  EventQuery,
  Filter,
  SortPosition,
  UsualTimeout,
} from "../../registry/queries.ts";
import {
  type Device,
  exists,
  type Heard,
  type HistoryEntry,
  type Loaded,
} from "../../registry/records.ts";
import type { Referrers, RowIds } from "../../registry/referrers.ts";
import type { Span } from "../../registry/spans.ts";
import type { Store, WholeTransaction } from "../../registry/store.ts";
import type { Lease, Writes } from "../../registry/writes.ts";
import { silent } from "./conditions.ts";
import { Deadlines } from "./deadlines.ts";
import { type Connection, type Dialect, inTransaction } from "./dialect.ts";
import { claims, find, namesakes, tallies } from "./find.ts";
import { events, findEvents, history, newestFirst } from "./history.ts";
import { SerialConnection } from "./serial_connection.ts";
import {
  migrate,
  NEWEST_VERSION,
  requireAbsent,
  requireKnown,
  survey,
  tryWrites,
} from "./migrate.ts";
import { notifierState, summaries, told, toldOf, toTell } from "./notices.ts";
import { Reader, type Slice, toText } from "./read.ts";
import { foreignKeys, referrers, referrersLockingTheRest } from "./referrers.ts";
import { grantCure } from "./rights.ts";
import { byPosition, sliceAfter } from "./slices.ts";
import { type Missing, type Table, TABLE_NAMES } from "./tables.ts";
import { refusable, Writer } from "./write.ts";
import * as liveness from "./liveness.ts";

/** Longer than that of other jobs, since somebody waits for the answer. */
const SEARCH_TURN_MS = 50;

export class SqlStore implements Store {
  readonly #dialect: Dialect;
  // Three connections, so that a slow search delays neither a commit nor the readiness check.
  readonly #writes: SerialConnection;
  readonly #reads: SerialConnection;
  readonly #pings: SerialConnection;
  readonly #deadlines: Deadlines | undefined;
  #missing: Missing = { tables: [], columns: {} };
  #version = 0;
  #isMigrated = false;
  #onWrite: ((writes: Writes) => void) | undefined;

  /** With `keepsFormat` it does not migrate, and works on the tables as it finds them. */
  constructor(dialect: Dialect, readonly keepsFormat = false) {
    this.#dialect = dialect;
    this.#deadlines = dialect.inProcess ? undefined : new Deadlines();
    const server = { mustTakeWrites: !keepsFormat, failures: 0, deadlines: this.#deadlines };
    this.#writes = new SerialConnection(dialect, server, true);
    this.#reads = dialect.oneConnection ? this.#writes : new SerialConnection(dialect, server);
    this.#pings = dialect.oneConnection ? this.#writes : new SerialConnection(dialect, server);
  }

  async prepare(onWait: (words: string) => void = () => {}): Promise<string[]> {
    const dialect = this.#dialect;
    if (!this.keepsFormat) {
      const warnings = await patiently(() =>
        this.#writes.use((connection, unhurried) =>
          migrate(connection, dialect, { unhurried, onWait })
        )
      );
      this.#isMigrated = true;
      return warnings;
    }
    if (!(await this.#survey()).includes("devices")) return [];
    throw new NoRegistry("there is no table devices, or this account has no right to it");
  }

  async verify(depth: "quick" | "full"): Promise<void> {
    const dialect = this.#dialect;
    const { verify } = dialect;
    if (verify) await this.#reads.use((connection) => verify(connection, depth));
    for (const table of this.#missing.tables) {
      await this.#reads.use((connection) =>
        requireAbsent(connection, dialect, table, this.#version)
      );
    }
  }

  identity(): Promise<string> {
    return this.#read(({ connection, dialect }) => dialect.identity(connection));
  }

  async clientSuffix(): Promise<string> {
    const [row] = await this.#ask((reader) =>
      reader.connection.query(`SELECT suffix FROM ${reader.from("discovery_client")}`)
    );
    return toText(row?.[0]);
  }

  async examine(): Promise<string[]> {
    const dialect = this.#dialect;
    const findings = await this.#read(async ({ connection }) => [
      ...await dialect.inspect(connection),
      ...await dialect.exposures?.(connection) ?? [],
    ]);
    const missing = await this.#survey();
    const cure = await this.#writes.use((connection) => grantCure(connection, dialect, "tables"));
    if (missing.length > 0) {
      findings.push(
        `it lacks ${missing.join(", ")}${dialect.grants ? ", or may not see them" : ""}; ${cure}`,
      );
    } else if (this.#version < dialect.migrations.length) {
      findings.push(`a migration is due, from schema ${this.#version}; ${cure}`);
    }
    const isWhole = (table: Table): boolean =>
      !missing.includes(table) && !this.#missing.columns[table]?.length;
    for (const table of TABLE_NAMES.filter(isWhole)) {
      await this.#writes.use((connection) => tryWrites(connection, dialect, table))
        .catch((error) => findings.push(`cannot write ${table}: ${messageOf(error)}`));
    }
    return findings;
  }

  hiddenReferrers(): Promise<string[]> {
    return this.#read(async ({ connection, dialect }) => {
      const keys = await foreignKeys(connection, dialect);
      const unreadable = unique(keys.filter((key) => !key.isReadable).map(({ name }) => name));
      const lines = unreadable.map((name) =>
        `this account cannot read all of the table ${name}, so whatever that could refer to is ` +
        "kept. Give it SELECT there, free of row security"
      );
      const unseen = await dialect.unseenKeys?.(connection);
      if (!unseen) return lines;
      return lines.concat(
        `this account cannot see the foreign keys of ${unseen}. If a table there refers to ours, ` +
          "give it SELECT on that, or its rows are not protected",
      );
    });
  }

  referrers(ids: RowIds): Promise<Referrers> {
    return this.#read((reader) => referrers(reader, ids));
  }

  /** Notes what the database lacks, so that reads allow for it. Gives the missing tables. */
  async #survey(): Promise<Table[]> {
    const { missing, version } = await this.#read(({ connection, dialect }) =>
      survey(connection, dialect)
    );
    this.#missing = missing;
    this.#version = version;
    return missing.tables;
  }

  transaction<T>(work: (transaction: WholeTransaction) => Promise<T>): Promise<T> {
    return this.#writes.use(async (connection) => {
      const reader = this.#reader(connection);
      const writer = new Writer(reader);
      for (const sql of this.#dialect.begin) await connection.query(sql);
      const load = async (ids: string[]): Promise<Loaded> => {
        const state = await reader.load(ids, true);
        for (const [id, { details }] of state) if (details) writer.unlocked.set(id, details);
        return state;
      };
      const result = await work({
        load,
        find: (filter) => find(reader, filter),
        exports: async (ids) => exportsOf(reader, await load(ids)),
        presences: (ids) => reader.presences(ids, true),
        statusChanges: (ids) => history(reader, ids, "of status"),
        referrers: (ids) => referrersLockingTheRest(reader, ids),
        owners: (ids) => reader.owners(ids),
        leases: () => liveness.leases(reader),
        spans: () => liveness.spans(reader),
        notifierState: () => writer.lockNotifierState(),
        write: (writes) => {
          this.#onWrite?.(writes);
          return writer.write(writes);
        },
      });
      // A deferred constraint speaks up only now.
      await refusable(this.#dialect, "at commit", connection.query("COMMIT"));
      return result;
    });
  }

  watchWrites(listener: ((writes: Writes) => void) | undefined): void {
    this.#onWrite = listener;
  }

  async find(query: DeviceQuery): Promise<SortPosition[]> {
    const { ids, idRange, sort, descending, after, limit = Infinity } = query;
    if (ids || idRange) return await this.#read((reader) => find(reader, query));
    if (!this.#dialect.inProcess) return await this.#ask((reader) => find(reader, query));
    // Slices come in order of id, so in that order they can start at the cursor and stop early.
    const byId = !sort && !descending;
    let found: SortPosition[] = [];
    const slices = this.#sliced((one) => find(one, query), byId ? after?.id : undefined);
    for await (const more of slices) {
      const mustMerge = !byId && found.length > 0;
      found = found.concat(more);
      if (mustMerge) found.sort(descending ? (a, b) => byPosition(b, a) : byPosition);
      found.length = Math.min(found.length, limit);
      if (byId && found.length === limit) break;
    }
    return found;
  }

  async devices(query: DeviceQuery): Promise<Device[]> {
    const state = await this.#read(async (reader) =>
      reader.load((await find(reader, query)).map(({ id }) => id), false)
    );
    return [...state.values()].filter(exists);
  }

  exports(query: DeviceQuery): Promise<DeviceExport[]> {
    return this.#read(async (reader) => {
      const ids = (await find(reader, query)).map(({ id }) => id);
      return await exportsOf(reader, await reader.load(ids, false));
    });
  }

  history(ids: string[], only?: "of status"): Promise<Map<string, HistoryEntry[]>> {
    return this.#read((reader) => history(reader, ids, only));
  }

  async findEvents(query: EventQuery): Promise<EventKey[]> {
    const ask = (reader: Reader): Promise<EventKey[]> => findEvents(reader, query);
    // Only a location takes a pass over all devices.
    const keys = await (query.of?.location === undefined ? this.#read(ask) : this.#scan(ask));
    return keys.sort(newestFirst).slice(0, query.limit);
  }

  events(keys: EventKey[]): Promise<HistoryEntry[]> {
    return this.#read((reader) => events(reader, keys));
  }

  summaries(ids: string[]): Promise<Map<string, Summarised>> {
    return this.#read((reader) => summaries(reader, ids));
  }

  told(which: "all" | "outdated"): Promise<Told[]> {
    return this.#scan((reader) => told(reader, which));
  }

  eachTold(visit: (told: Told) => void): Promise<void> {
    return this.#each((reader) => told(reader, "all"), visit);
  }

  toTell(now: WallTime): Promise<ToTell[]> {
    return this.#scan((reader) => toTell(reader, now));
  }

  notifierState(): Promise<NotifierState | undefined> {
    return this.#ask((reader) => notifierState(reader, false));
  }

  claims(derivedIds: string[]): Promise<Claim[]> {
    return this.#read((reader) => claims(reader, derivedIds));
  }

  tallies(query: DeviceQuery, by: Grouping = {}): Promise<Tally[]> {
    return this.#scan((reader) => tallies(reader, query, by));
  }

  namesakes(names: string[]): Promise<Namesakes[]> {
    return this.#scan((reader) => namesakes(reader, names));
  }

  eachWatched(filter: Filter, visit: (device: Watched) => void): Promise<void> {
    return this.#each((reader) => liveness.watched(reader, filter), visit);
  }

  silent(usual: UsualTimeout, upTo: ListeningTime, now: WallTime): Promise<Watched[]> {
    return this.#scan((reader) => liveness.watched(reader, {}, silent(usual, upTo, now)));
  }

  spans(): Promise<Span[]> {
    return this.#ask(liveness.spans);
  }

  timeoutRange(usual: UsualTimeout): Promise<TimeoutRange | undefined> {
    return this.#ask((reader) => liveness.timeoutRange(reader, usual));
  }

  lastHeard(): Promise<Heard> {
    return this.#ask(liveness.lastHeard);
  }

  leases(): Promise<Lease[]> {
    return this.#ask(liveness.leases);
  }

  /** The rows that `work` gives for the whole fleet. */
  async #scan<T>(work: (reader: Reader) => Promise<T[]>): Promise<T[]> {
    if (!this.#dialect.inProcess) return await this.#ask(work);
    const all: T[] = [];
    await this.#each(work, (row) => all.push(row));
    return all;
  }

  async #each<T>(work: (reader: Reader) => Promise<T[]>, visit: (row: T) => void): Promise<void> {
    for await (const rows of this.#sliced(work)) rows.forEach((row) => visit(row));
  }

  /** The answer for each slice of the fleet, from the id `after` on. */
  async *#sliced<T>(work: (reader: Reader) => Promise<T>, after?: string): AsyncGenerator<T> {
    const pacer = new Pacer(SEARCH_TURN_MS);
    do {
      await pacer.giveWayIfDue();
      yield await this.#ask(async ({ connection }) => {
        const slice = await sliceAfter(this.#reader(connection, { after }));
        after = slice.upTo;
        return await work(this.#reader(connection, slice));
      });
    } while (after !== undefined);
  }

  /** All the queries of `work` see the same moment. */
  #read<T>(work: (reader: Reader) => Promise<T>): Promise<T> {
    return this.#reads.use((connection) =>
      inTransaction(connection, this.#dialect.beginSnapshot, () => work(this.#reader(connection)))
    );
  }

  /** For a single query. Beginning and ending a transaction would be most of an idle worker's talk. */
  #ask<T>(work: (reader: Reader) => Promise<T>): Promise<T> {
    const { queryAlone } = this.#dialect;
    return this.#reads.use((connection) => {
      if (!queryAlone) return work(this.#reader(connection));
      const query: Connection["query"] = (sql, params = []) => queryAlone(connection, sql, params);
      return work(this.#reader({ ...connection, query }));
    });
  }

  #reader(connection: Connection, slice?: Slice): Reader {
    return new Reader(connection, this.#dialect, this.#missing, slice);
  }

  async ping(): Promise<WallTime> {
    const version = this.#isMigrated ? `(${NEWEST_VERSION})` : "0";
    const [time, newest] = await this.#pings.ping([this.#dialect.now, version]);
    requireKnown(Number(newest), this.#dialect);
    return Number(time);
  }

  close(): Promise<void> {
    for (const serial of [this.#writes, this.#reads, this.#pings]) serial.close();
    this.#deadlines?.close();
    return Promise.resolve();
  }
}

async function exportsOf(reader: Reader, state: Loaded): Promise<DeviceExport[]> {
  const devices = [...state.values()].filter(exists);
  const ids = devices.map(({ details }) => details.id);
  const histories = await history(reader, ids);
  const rows = await toldOf(reader, ids);
  return devices.map((device) => {
    const { id } = device.details;
    return { ...device, history: histories.get(id) ?? [], told: rows.get(id) };
  });
}
