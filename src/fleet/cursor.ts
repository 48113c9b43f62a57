/**
 * Where a page of a list ends. It holds all that the list is sorted by, so that paging goes on
 * rightly when that entry has changed or gone.
 */
import { Buffer } from "node:buffer";
import * as z from "zod";
import { expected } from "../lib/errors.ts";
import { CLEAN_UUID } from "../protocol/ids.ts";
import {
  type EventKey,
  isByTime,
  type LocationPosition,
  type Sort,
  type SortPosition,
} from "../registry/queries.ts";

const id = z.string().regex(CLEAN_UUID);
/** Postgres takes no NUL. */
const text = z.string().regex(/^[^\0]*$/);

export function cursorOf(last: SortPosition | EventKey | LocationPosition): string {
  return Buffer.from(JSON.stringify(last)).toString("base64url");
}

export function parseDeviceCursor(cursor: string, sort: Sort | undefined): SortPosition {
  const key = isByTime(sort) ? z.int() : text;
  return parse<SortPosition>(cursor, sort ? z.object({ id, key }) : z.strictObject({ id }));
}

export function parseEventCursor(cursor: string): EventKey {
  return parse(cursor, z.object({ time: z.int(), device_id: id, seq: z.int32() }));
}

export function parseLocationCursor(cursor: string): LocationPosition {
  return parse(cursor, z.object({ lost: z.int(), key: z.string() }));
}

function parse<T>(cursor: string, shape: z.ZodType<T>): T {
  try {
    return shape.parse(JSON.parse(Buffer.from(cursor, "base64url").toString()));
  } catch {
    return expected("the cursor from next, with the same sort");
  }
}
