/**
 * Keeps messages in a file until they are stored, one line of JSON each.
 *
 * The files of a database are numbered. A worker locks its own, and takes over those that nobody
 * has locked. When most of a file has been stored, the rest moves to a new one.
 */
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { basename, dirname, resolve } from "node:path";
import { getLogger } from "@logtape/logtape";
import * as z from "zod";
import { datesOf } from "../../intake/arrival.ts";
import type { Message } from "../../intake/backlog.ts";
import type { Spool, Spooled } from "../../intake/spool.ts";
import type { Clock } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import { type Database, isServer } from "../database.ts";
import { createFile, modeOf } from "../sql/sqlite_file.ts";

const log = getLogger("discovery");

/** A file may hold this much that is stored already. */
const SLACK_BYTES = 8 * 2 ** 20;
const NAME = /^(.*-unstored-)(\d+)$/;
const LINE = z.object({
  date: z.number(),
  size: z.number(),
  publishedRetained: z.boolean().optional(),
  payload: z.string(),
});

/** Undefined for a registry that keeps nothing. */
export function spoolFor(database: Database, clock: Clock): Spool | undefined {
  if (database.kind === "memory") return undefined;
  if (!isServer(database)) return new FileSpool(resolve(database.path), clock, database.path);
  // Without the login, which may change while the database stays.
  const { host, pathname } = database.url;
  const schema = database.kind === "postgres" ? database.searchPath : undefined;
  const name = pathname.replace(/\W/g, "").slice(0, 40);
  const where = hash("sha256", JSON.stringify([host, pathname, schema]), "hex").slice(0, 8);
  return new FileSpool(resolve("data", `${database.kind}-${name}-${where}`), clock);
}

class FileSpool implements Spool {
  readonly #folder: string;
  readonly #start: string;
  /** Oldest first. We add to the last. */
  readonly #files: { path: string; handle: Deno.FsFile }[] = [];
  /** Of the payloads in them. */
  #bytes = 0;
  #onDisk = new WeakSet<Message>();

  constructor(path: string, readonly clock: Clock, readonly registry?: string) {
    this.#folder = dirname(path);
    this.#start = `${basename(path)}-unstored-`;
  }

  get isInUse(): boolean {
    return this.#files.length > 0;
  }

  *takeOver(): Generator<Spooled> {
    for (const { path, start } of this.#list()) {
      if (start === this.#start) yield* this.#read(path);
      else if (!this.registry) {
        log.warn(
          "{path} holds announcements for another DATABASE_URL. If that is this registry, " +
            "rename the file to {name} and restart",
          { path, name: `${this.#start}1` },
        );
      }
    }
  }

  keep(unstored: Set<Message>): void {
    const all = [...unstored];
    const isMostlyStored = this.#bytes > bytesOf(all) + SLACK_BYTES;
    const missing = all.filter((message) => !this.#isOnDisk(message));
    if (missing.length === 0) return;
    if (this.isInUse && !isMostlyStored) return this.#append(missing);
    this.#begin();
    try {
      this.#bytes = 0;
      this.#append(all);
    } catch (error) {
      this.#remove(this.#files.splice(-1));
      throw error;
    }
    this.#remove(this.#files.splice(0, this.#files.length - 1));
  }

  tidy(unstored: Set<Message>): void {
    if (!this.isInUse || unstored.values().some((message) => this.#isOnDisk(message))) return;
    this.#remove(this.#files.splice(0));
  }

  #isOnDisk(message: Message): boolean {
    return message.date !== undefined || this.#onDisk.has(message);
  }

  #list(): { path: string; start: string; number: number }[] {
    return namesIn(this.#folder).map((name) => NAME.exec(name)).filter((match) => match !== null)
      .map(([name, start, number]) => ({
        path: resolve(this.#folder, name),
        start,
        number: +number,
      }))
      .sort((a, b) => a.number - b.number);
  }

  /** False if a worker that runs has it. */
  #lock(path: string): boolean {
    const handle = Deno.openSync(path, { append: true });
    const isOurs = handle.tryLockSync(true);
    if (isOurs) this.#files.push({ path, handle });
    else handle.close();
    return isOurs;
  }

  *#read(path: string): Generator<Spooled> {
    if (!this.#lock(path)) return;
    let count = 0;
    for (const line of readFileSync(path, "latin1").split("\n")) {
      // A line that a crash has cut short was never acknowledged.
      const message = parseLine(line);
      if (!message) continue;
      count++;
      this.#bytes += message.payload.length;
      yield message;
    }
    log.info("taking in {count} message(s) from {path}", { count, path });
  }

  #begin(): void {
    let path: string;
    do {
      path = resolve(this.#folder, `${this.#start}${(this.#list().at(-1)?.number ?? 0) + 1}`);
      createFile(path, modeOf(this.registry));
    } while (!this.#lock(path));
    this.#syncFolder();
  }

  #append(messages: Message[]): void {
    const [{ handle }] = this.#files.slice(-1);
    const dates = datesOf(messages, this.clock);
    for (const [i, message] of messages.entries()) {
      // The line break comes first, to end whatever a full disk has cut short.
      const bytes = Buffer.from(`\n${toLine({ ...message, date: dates[i] })}`);
      for (let at = 0; at < bytes.length;) at += handle.writeSync(bytes.subarray(at));
    }
    handle.syncDataSync();
    for (const message of messages) this.#onDisk.add(message);
    this.#bytes += bytesOf(messages);
  }

  /** What comes back after all is only taken in again, so a failure here loses nothing. */
  #remove(files: { path: string; handle: Deno.FsFile }[]): void {
    for (const { path, handle } of files) {
      try {
        rmSync(path, { force: true });
      } catch (error) {
        log.warn("cannot remove {path}: {cause}", { path, cause: messageOf(error) });
      }
      handle.close();
    }
    if (files.length > 0) this.#syncFolder();
  }

  #syncFolder(): void {
    try {
      using folder = Deno.openSync(this.#folder);
      folder.syncSync();
    } catch {
      // Not every file system can.
    }
  }
}

/** A folder that is missing or closed to us holds nothing of ours. */
function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder);
  } catch {
    return [];
  }
}

function bytesOf(messages: Message[]): number {
  return messages.reduce((sum, { payload }) => sum + payload.length, 0);
}

function toLine({ date, size, publishedRetained, payload }: Spooled): string {
  return JSON.stringify({ date, size, publishedRetained, payload: payload.toBase64() });
}

function parseLine(line: string): Spooled | undefined {
  try {
    const { payload, ...rest } = LINE.parse(JSON.parse(line));
    return { ...rest, payload: Uint8Array.fromBase64(payload) };
  } catch {
    return undefined;
  }
}
