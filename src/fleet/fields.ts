/**
 * The fields that an operator can set. `set`, PATCH, the page's form and history are all made
 * from this table. What the JSON and the CSV show of a field is one line in `view.ts`.
 */
import type { WallTime } from "../lib/clock.ts";
import { formatDuration, timeout } from "../lib/duration.ts";
import { ownZone } from "../lib/zone.ts";
import { parseSchedule } from "../liveness/off_text.ts";
import { DEVICE_TEXTS } from "../protocol/schema.ts";
import { text } from "../protocol/tidy.ts";
import { amended } from "../registry/notes.ts";
import { type Device, NEVER, type Pins } from "../registry/records.ts";
import type { DeviceView } from "./view.ts";

export interface Field<Value> {
  /** For the form. */
  label: string;
  placeholder?: string;
  /** For `set --help`. */
  option: { value: string; help: string };
  /** In the form, an empty box undoes the operator's value. Otherwise it sets an empty one. */
  emptyResets?: boolean;
  /** The words of a box that undoes it, if the form is to have one for this device. */
  resetBox?(device: DeviceView): string | false;
  /** From a command, a form or JSON. Throws what it expected. */
  parse(given: unknown): Value;
  /** Null undoes the operator's value. */
  apply(device: Device, value: Value | null, now: WallTime): Device;
  /** How history words its value. */
  recorded(device: Device): string;
  /** What the form starts with. */
  typed(device: DeviceView): string;
}

function pin(name: keyof Pins, label: string, remark = ""): Field<string> {
  return {
    label,
    option: { value: "TEXT", help: `Use this ${name}, whatever the device announces${remark}` },
    parse(given) {
      // A phone's keyboard adds a space, which would make a second "Cellar".
      const isTrimmed = typeof given === "string" && name !== "description";
      const { data, error } = DEVICE_TEXTS[name].safeParse(text(isTrimmed ? given.trim() : given));
      if (error) throw new Error(error.issues[0].message);
      return data;
    },
    apply(device, value) {
      const { details, notes } = device;
      const devicesOwn = notes?.announced?.[name] ?? details[name];
      const pinned = { ...notes?.pinned, [name]: value ?? undefined };
      const announced = { ...notes?.announced, [name]: value === null ? undefined : devicesOwn };
      return {
        ...device,
        details: { ...details, [name]: value ?? devicesOwn },
        notes: amended(notes, { pinned, announced }),
      };
    },
    recorded: ({ details }) => details[name],
    typed: (device) => device[name],
    resetBox: ({ pinned }) => pinned.includes(name) && "Use what the device announces",
  };
}

/** In milliseconds, or {@link NEVER}. */
const ownTimeout: Field<number> = {
  label: "Lost after",
  placeholder: "The default; or 90m, 25h, off",
  option: { value: "DURATION", help: "Mark it lost after this much silence; off for never" },
  emptyResets: true,
  parse: (given) => timeout(String(given).trim()) ?? NEVER,
  apply: (device, ms) => ({
    ...device,
    notes: amended(device.notes, { lostAfter: ms ?? undefined }),
  }),
  recorded({ notes }) {
    if (notes?.lostAfter === undefined) return "default";
    return notes.lostAfter === NEVER ? "off" : formatDuration(notes.lostAfter);
  },
  typed({ lost_after_from, lost_after_seconds }) {
    if (lost_after_from !== "device") return "";
    return lost_after_seconds ? formatDuration(lost_after_seconds * 1000) : "off";
  },
};

/** In milliseconds from now. */
const mute: Field<number | null> = {
  label: "Mute for",
  placeholder: "4h or 7d",
  option: { value: "DURATION", help: "Send no notification of its loss for this long" },
  parse: (given) => timeout(String(given).trim()),
  apply: (device, ms, now) => ({
    ...device,
    notes: amended(device.notes, { mute: ms === null ? undefined : { until: now + ms, ms } }),
  }),
  recorded: ({ notes }) =>
    notes?.mute ? `until ${new Date(notes.mute.until).toISOString()}` : "off",
  typed: () => "",
  resetBox: ({ muted_until }) => muted_until !== null && "End the mute",
};

/** As it is stored, with its zone. */
const offTimes: Field<string> = {
  label: "Off-times",
  placeholder: "18:00-07:00, Sat-Sun",
  option: {
    value: "TIMES",
    help: 'When it is meant to be off, such as "18:00-07:00, Sat-Sun"; a time zone may follow',
  },
  emptyResets: true,
  parse: (given) => parseSchedule(typeof given === "string" ? given : "", ownZone).text,
  apply: (device, off) => ({ ...device, notes: amended(device.notes, { off: off ?? undefined }) }),
  recorded: ({ notes }) => notes?.off ?? "none",
  typed: ({ off }) => off ?? "",
};

/** By their names in JSON. An option has dashes for the underscores. */
export const FIELDS = {
  name: pin("name", "Name", "; for one device"),
  description: pin("description", "Description"),
  location: pin("location", "Location"),
  lost_after: ownTimeout,
  off: offTimes,
  mute,
};

export type FieldName = keyof typeof FIELDS;

export const FIELD_NAMES = Object.keys(FIELDS) as FieldName[];

export function optionName(name: FieldName): string {
  return name.replaceAll("_", "-");
}

/** Such as "name, description or location". */
export const FIELD_OPTIONS = FIELD_NAMES.map(optionName).join(", ").replace(/, (?=[^,]*$)/, " or ");
