/** What a clean announcement is. Both validation and the published JSON Schema come from here. */
import * as z from "zod";
// Not as `z.core`, which would bring the messages in every language into the package.
import { toDotPath } from "zod/v4/core";
import { type Announcement, DATA_TYPE, LIMITS, LISTS, STATUS } from "./announcement.ts";
import { CLEAN_MAC, CLEAN_UUID } from "./ids.ts";

function describe(value: unknown): string {
  if (value === undefined) return "nothing";
  if (Array.isArray(value)) return `a list of ${value.length}`;
  if (typeof value === "object" && value !== null) return "an object";
  if (typeof value !== "string") return String(value);
  const points = [...value];
  if (points.length <= 48) return JSON.stringify(value);
  return `${points.length} characters starting ${JSON.stringify(points.slice(0, 24).join(""))}`;
}

function expected(what: string): { error: (issue: { input?: unknown }) => string } {
  return { error: (issue) => `expected ${what}, got ${describe(issue.input)}` };
}

function text(max: number): z.ZodString {
  return z.string(expected("text"))
    .refine(
      (value) => value.length <= max || [...value].length <= max,
      expected(`at most ${max} characters`),
    )
    .meta({ maxLength: max });
}

function code(codes: Record<string, number>): z.ZodLiteral<number> {
  const choices = Object.entries(codes).map(([name, value]) => `${value} (${name})`).join(", ");
  return z.literal(Object.values(codes), expected(`one of ${choices}`))
    .meta({ description: choices });
}

const uuid = z.string(expected("a UUID")).regex(CLEAN_UUID, expected("a UUID"));
const aMac = expected("a MAC address such as aa:bb:cc:dd:ee:ff");
const label = text(LIMITS.shortText).regex(/\S/, expected("text that is not blank"))
  .meta({ maxLength: LIMITS.shortText });

export const DEVICE_TEXTS = {
  name: label,
  description: text(LIMITS.description),
  location: text(LIMITS.shortText),
};

const component = z.object(
  { id: uuid, name: label, type: label, data_type_id: code(DATA_TYPE) },
  expected("an object"),
);

// The length is checked before the entries, so that a huge list costs one reason, not thousands.
const components = z.array(z.unknown(), expected("a list (send [] for none)"))
  .refine(
    (list) => list.length <= LIMITS.components,
    { ...expected(`at most ${LIMITS.components} entries`), abort: true },
  )
  .pipe(z.array(component).meta({ maxItems: LIMITS.components }));

const announcement = z.object({
  mac_address: z.string(aMac).regex(CLEAN_MAC, aMac),
  device: z.object({
    id: uuid,
    name: DEVICE_TEXTS.name,
    description: DEVICE_TEXTS.description.optional(),
    location: DEVICE_TEXTS.location.optional(),
    status_id: code(STATUS),
  }, expected("an object")),
  sensors: components,
  actors: components,
}, expected("a JSON object")).meta({
  title: "Device announcement",
  description: `At most ${LIMITS.payloadBytes} bytes. No id may appear twice in one list.`,
});

const compiled = z.compile(announcement);

/** Every reason why a tidied message is not an {@link Announcement}; none if it is one. */
export function validate(message: unknown): string[] {
  const result = compiled.safeParse(message);
  if (result.success) return repeatedIds(result.data);
  return result.error.issues.map((issue) =>
    `${toDotPath(issue.path) || "payload"}: ${issue.message}`
  );
}

function repeatedIds(message: Pick<Announcement, "sensors" | "actors">): string[] {
  const reasons: string[] = [];
  for (const list of LISTS) {
    const firstUse = new Map<string, number>();
    message[list].forEach(({ id }, index) => {
      const first = firstUse.get(id);
      if (first === undefined) firstUse.set(id, index);
      else {
        reasons.push(
          `${list}[${index}].id: expected an id of its own, got ${id}, which ${list}[${first}] has`,
        );
      }
    });
  }
  return reasons;
}

export function jsonSchema(): object {
  return z.toJSONSchema(announcement, {
    // Unknown keys are accepted, so the schema must not forbid them.
    override({ jsonSchema }): void {
      delete jsonSchema.additionalProperties;
    },
  });
}
