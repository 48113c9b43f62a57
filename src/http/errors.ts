import { HTTPException } from "hono/http-exception";
import { InvalidEdit } from "../fleet/edit.ts";
import { Ambiguous } from "../fleet/find.ts";
import { messageOf } from "../lib/errors.ts";
import { Refusal } from "../registry/errors.ts";
import { InvalidQuery } from "./query.ts";

/** What to answer for an error that a route has thrown. */
export function explained(error: unknown): Pick<HTTPException, "status" | "message"> {
  const message = messageOf(error);
  if (error instanceof HTTPException) return error;
  if (error instanceof InvalidEdit || error instanceof InvalidQuery) {
    return { status: 400, message };
  }
  if (error instanceof Ambiguous) return { status: 409, message };
  if (error instanceof Refusal) return { status: 409, message: `the database refused: ${message}` };
  return { status: 503, message: `cannot use the database: ${message}` };
}
