import assert from "node:assert/strict";
import fc from "fast-check";
import { describeNextOff, describeTooShort } from "../../src/fleet/off_wording.ts";
import { excuseFor } from "../../src/liveness/expected.ts";
import { parseSchedule } from "../../src/liveness/off_text.ts";
import { isOffAt } from "../../src/liveness/off_times.ts";

const [MINUTE, DAY] = [60_000, 1440];
const read = (text: string) => parseSchedule(text, () => "Europe/Berlin").text;

Deno.test("off-times are read however they are typed, and read back the same", () => {
  const same = {
    "18:00-07:00, Sat-Sun Europe/Berlin": [
      "18:00-07:00, Sat-Sun",
      " 18.00 – 7.00,saturday - SUNDAY ",
      "18:00-07:00, Sat-Sun europe/berlin",
      "18:00\u00a0—\u00a007:00, Sat–Sun, Europe/Berlin",
    ],
    "Fri-Mon 08:00-24:00 UTC": ["fri-mon 8:00-24:00 utc"],
    "Sat Europe/Berlin": ["Sat", "saturday"],
    "Sat, Sun Europe/Berlin": ["Sat, Sun"],
    "Tue 22:00-24:00 America/Port-au-Prince": ["Tues 22:00-0:00 America/Port-au-Prince"],
  };
  for (const [text, spellings] of Object.entries(same)) {
    for (const typed of [text, ...spellings]) assert.equal(read(typed), text);
  }
});

Deno.test("what is not understood is refused with an example", () => {
  const wrong = [
    "",
    "nights",
    "18-7",
    "18:00",
    "25:00-07:00",
    "24:00-07:00",
    "08:00-08:00",
    "Mon-Mon",
  ]
    .concat("18:60-19:00", "6pm-7am", "Sa", "Sat Sun", "18:00-07:00 Sat", "Sat,", "Sat UTC+2")
    .concat(
      "Sat Mars/Olympus",
      "Mon-Wed-Fri",
      "1:00-2:00-3:00",
      "Europe/Berlin",
      "Sat, ".repeat(200),
    );
  for (const text of wrong) {
    assert.throws(() => read(text), /expected .*"18:00-07:00, Sat-Sun"/, text);
  }
  for (const text of ["Mon-Sun", "0:00-24:00", "06:00-18:00, 18:00-06:00", "Tue-Sun, Mon"]) {
    assert.throws(() => read(text), /--lost-after off/, text);
  }
  assert.throws(() => parseSchedule("Sat", () => undefined), /a time zone as the last word/);
});

Deno.test("the next off-time is given in its own zone, with the parts that touch as one", () => {
  const off = read("18:00-07:00, Sat-Sun");
  const at = (time: string) => describeNextOff(off, Date.parse(time));
  assert.equal(at("2027-01-08T12:00Z"), "Next off: Fri 18:00 to Mon 07:00, Europe/Berlin.");
  assert.match(
    at("2027-07-04T12:00Z"),
    /^Off now, until Mon 07:00\. Next off: Mon 18:00 to Tue 07/,
  );
  assert.match(describeTooShort(off, 13 * 60 * MINUTE)!, /of 13h excuses nothing/);
  assert.equal(describeTooShort(off, 13 * 60 * MINUTE - 1), undefined);
});

const START = Date.UTC(2027, 0, 1);
const YEAR = 365 * DAY;
const NAMES = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];

/** For each minute of the year, the furthest minute of the week that the zone's clocks have shown. */
function minutesOfWeek(timeZone: string): number[] {
  const format = new Intl.DateTimeFormat("en", { timeZone, timeZoneName: "longOffset" });
  let [offset, furthest] = [0, 0];
  return Array.from({ length: YEAR }, (_, minute) => {
    if (minute % 30 === 0) {
      const [, sign, hours, minutes] = /([+-])(\d\d):(\d\d)/.exec(
        format.format(START + minute * MINUTE),
      )!;
      offset = Number(`${sign}1`) * (60 * Number(hours) + Number(minutes));
    }
    // The year begins on a Friday.
    furthest = Math.max(furthest, 4 * DAY + minute + offset);
    return furthest % (7 * DAY);
  });
}

/** Often near the hours at which clocks are changed. */
const time = fc.oneof(fc.nat(DAY - 1), fc.constantFrom(0, 30, 90, 120, 135, 150, 180, 1380, 1410));
const part = fc.record({ first: fc.nat(6), more: fc.nat(6), from: time, to: time })
  .filter(({ from, to }) => from !== to);

for (const zone of ["Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", "Asia/Kolkata"]) {
  Deno.test(`the rule agrees with a model that goes minute by minute through a year in ${zone}`, () => {
    const shown = minutesOfWeek(zone);
    const hhmm = (minutes: number) =>
      `${Math.floor(minutes / 60)}:${`${minutes % 60}`.padStart(2, "0")}`;
    const timeout = fc.constantFrom(1, 15, 60, 25 * 60);
    const property = fc.property(
      fc.array(part, { minLength: 1, maxLength: 3 }),
      timeout,
      (parts, timeout) => {
        const week = new Uint8Array(7 * DAY);
        const texts = parts.map(({ first, more, from, to }) => {
          for (let day = first; day <= first + more; day++) {
            const end = to > from ? to : to + DAY;
            for (
              let minute = from;
              minute < end;
              minute++
            ) week[(day * DAY + minute) % week.length] = 1;
          }
          return `${NAMES[first]}${more ? `-${NAMES[(first + more) % 7]}` : ""} ${hhmm(from)}-${
            hhmm(to)
          }`;
        });
        fc.pre(week.includes(0));
        const off = read(`${texts.join(", ")} ${zone}`);

        let excusing: { to: number } | undefined;
        for (let minute = 7 * DAY; minute < YEAR - 7 * DAY; minute++) {
          const isOff = week[shown[minute]] === 1;
          const hasChanged = isOff !== (week[shown[minute - 1]] === 1);
          const isEdge = hasChanged || week[shown[minute + 1]] !== week[shown[minute]];
          const sinceEnd = minute - (excusing?.to ?? -Infinity);
          // A loss in the middle of this minute.
          const at = START + (minute + 0.5) * MINUTE;
          if (isOff && hasChanged) {
            let to = minute;
            while (to < YEAR && week[shown[to]]) to++;
            if (to - minute > timeout) excusing = { to };
          }
          const isWorthAsking = isEdge || minute % 997 === 0 || Math.abs(sinceEnd - timeout) <= 1;
          if (minute < 21 * DAY || minute > YEAR - 14 * DAY || !isWorthAsking) continue;
          const isExcused = excusing && minute - excusing.to < timeout;
          const until = isExcused ? START + excusing!.to * MINUTE : undefined;
          assert.equal(isOffAt(off, at), isOff, `${off} at ${new Date(at).toISOString()}`);
          assert.equal(
            excuseFor(off, timeout * MINUTE, at)?.until,
            until,
            `${off} at ${new Date(at).toISOString()}`,
          );
        }
      },
    );
    fc.assert(property, { seed: 48, numRuns: 12 });
  });
}
