/** What an operator may change of a device, read the same way from a command, a route or a form. */
import { timeout } from "../lib/duration.ts";
import { expected, inField } from "../lib/errors.ts";
import { DEVICE_TEXTS } from "../protocol/schema.ts";
import { isObject, text } from "../protocol/tidy.ts";
import { NEVER, PINNABLE } from "../registry/records.ts";

/** Null undoes the operator's value. `lost_after` is milliseconds, or {@link NEVER}. */
export type Edit =
  & { [Field in typeof PINNABLE[number]]?: string | null }
  & { lost_after?: number | null; disabled?: boolean };

export const RESETTABLE = [...PINNABLE, "lost_after"] as const;
const FIELDS = [...RESETTABLE, "disabled"].join(", ");

export class InvalidEdit extends Error {}

/** Throws {@link InvalidEdit}, naming the field. */
export function parseEdit(fields: unknown): Edit {
  if (!isObject(fields)) throw new InvalidEdit(`expected a JSON object with any of ${FIELDS}`);
  const parsed = Object.entries(fields).map(([field, value]) => {
    return [field, inField(field, InvalidEdit, () => parseField(field, value))];
  });
  return Object.fromEntries(parsed);
}

export function parseField(name: string, value: unknown): unknown {
  if (name === "disabled") return typeof value === "boolean" ? value : expected("true or false");
  const field = RESETTABLE.find((one) => one === name) ?? expected(`one of ${FIELDS}`);
  if (value === null) return null;
  if (field === "lost_after") return timeout(String(value).trim()) ?? NEVER;
  const { data, error } = DEVICE_TEXTS[field].safeParse(text(value));
  if (error) throw new Error(error.issues[0].message);
  return data;
}
