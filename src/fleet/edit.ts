/** What an operator may change of a device, read the same way from a command, a route or a form. */
import { expected, inField } from "../lib/errors.ts";
import { isObject } from "../protocol/tidy.ts";
import { FIELD_NAMES, type FieldName, FIELDS } from "./fields.ts";

/** Null undoes the operator's value. */
export type Edit =
  & { [Name in FieldName]?: ReturnType<typeof FIELDS[Name]["parse"]> | null }
  & { disabled?: boolean };

const ALL_NAMES = [...FIELD_NAMES, "disabled"].join(", ");

export class InvalidEdit extends Error {}

/** Throws {@link InvalidEdit}, naming the field. */
export function parseEdit(fields: unknown): Edit {
  if (!isObject(fields)) throw new InvalidEdit(`expected a JSON object with any of ${ALL_NAMES}`);
  const parsed = Object.entries(fields).map(([field, value]) => {
    return [field, inField(field, InvalidEdit, () => parseField(field, value))];
  });
  return Object.fromEntries(parsed);
}

export function parseField(name: string, value: unknown): unknown {
  if (name === "disabled") return typeof value === "boolean" ? value : expected("true or false");
  const field = FIELD_NAMES.find((one) => one === name) ?? expected(`one of ${ALL_NAMES}`);
  return value === null ? null : FIELDS[field].parse(value);
}
