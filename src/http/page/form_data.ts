/** Reads what the form on a device's page has posted. */
import type { HTTPException } from "hono/http-exception";
import { InvalidEdit, parseField } from "../../fleet/edit.ts";
import { FIELD_NAMES, type FieldName, FIELDS } from "../../fleet/fields.ts";
import { messageOf } from "../../lib/errors.ts";

/** A form that has not been saved, to be shown again as it was. */
export interface Unsaved {
  posted: URLSearchParams;
  /** Unset if saving was not asked for. */
  failure?: Pick<HTTPException, "status" | "message">;
}

/** The hidden field with the value that the form started with. */
export function originalOf(field: FieldName): string {
  return `${field}_was`;
}

/** Null to undo the operator's value; undefined if the field was left alone. */
function changeOf(posted: URLSearchParams, field: FieldName): string | null | undefined {
  const typed = posted.get(field);
  // A browser drops the line breaks from a value that it shows in one line.
  const isChanged = typed !== null &&
    typed.trim() !== posted.get(originalOf(field))?.replace(/[\r\n]/g, "").trim();
  if (posted.getAll("reset").includes(field)) {
    if (isChanged) throw new InvalidEdit("either type a value or tick the box, not both");
    return null;
  }
  if (!isChanged) return undefined;
  return FIELDS[field].emptyResets && typed.trim() === "" ? null : typed;
}

/** Only what was changed, so that nothing is pinned by the way. */
export function changesIn(posted: URLSearchParams): Record<string, unknown> {
  const changes = FIELD_NAMES.map((field) => [field, changeOf(posted, field)])
    .filter(([, value]) => value !== undefined);
  const disabled = posted.get("disabled");
  return { ...Object.fromEntries(changes), ...disabled && { disabled: disabled === "true" } };
}

/** What is wrong with this field, if anything. */
export function errorIn(posted: URLSearchParams, field: FieldName): string | undefined {
  try {
    const change = changeOf(posted, field);
    if (change !== undefined) parseField(field, change);
  } catch (error) {
    return messageOf(error);
  }
}
