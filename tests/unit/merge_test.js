/** Which side a restore or a copy believes. */
import assert from "node:assert/strict";
import { merged } from "../../src/fleet/merge.ts";

const STATUS = { ok: 1, lost: 3, disabled: 4 };
const created = { time: 1, type: "created" };
const lost = (time) => ({ time, type: "lost" });
const recovered = (time) => ({ time, type: "recovered" });

function side(name, status, last_seen, heard_at, events = [], more = {}) {
  return {
    details: { name, status_id: STATUS[status] },
    presence: { first_seen: 1, last_seen, heard_at, beats: 1, last_beat: 1 },
    history: [...events, created].map((entry) => ({ ...entry, changes: [] })),
    ...more,
  };
}
const backup = (...args) => side("backup", ...args);
const live = (...args) => side("live", ...args);

const CASES = {
  "a device that is added counts anew": [
    [backup("lost", 50, 50, [lost(60)]), undefined],
    backup("lost", 50, 0, [lost(60)]),
  ],
  "one that has died since stays lost": [
    [backup("ok", 50, 50), live("lost", 70, 70, [lost(80), { time: 65, type: "updated" }])],
    backup("lost", 70, 70, [lost(80)]),
  ],
  "one that has healed stays ok, though the clock has gone back": [
    [backup("lost", 50, 50, [lost(60)]), live("ok", 20, 70, [recovered(20), lost(60)])],
    backup("ok", 20, 70, [recovered(20), lost(60)]),
  ],
  "one that the backup heard later is ok": [
    [backup("ok", 90, 90), live("lost", 50, 50, [lost(60)])],
    backup("ok", 90, 0, []),
  ],
  "a time in the future is not a later one": [
    [backup("lost", 9000, 90, [lost(9500)]), live("ok", 50, 5)],
    backup("ok", 50, 5, [lost(9500)]),
  ],
  "another registry's readings prove nothing": [
    [
      backup("ok", 90, 5),
      live("lost", 0, 0, [lost(60)], { presence: { first_seen: 2, last_seen: 50, heard_at: 50 } }),
    ],
    backup("ok", 90, 0, []),
  ],
  "of two that heard it at once, the one that has gone on knows more": [
    [backup("lost", 50, 50, [lost(60)]), live("ok", 50, 50)],
    backup("lost", 50, 0, [lost(60)]),
  ],
  "a backup that never heard it takes nothing away": [
    [backup("ok", 0, 0, [], { presence: undefined }), live("lost", 50, 50, [lost(60)])],
    backup("lost", 50, 50, [lost(60)]),
  ],
  "one that is disabled in the backup is so again, though it is lost now": [
    [backup("disabled", 50, 50), live("lost", 70, 70, [lost(80)])],
    backup("disabled", 70, 0, [lost(80)]),
  ],
  "one that the backup enables counts anew, and keeps the interval that was learnt last": [
    [
      backup("ok", 50, 50, [], { notes: { rhythm: 5, lostAfter: 9 } }),
      live("disabled", 70, 70, [], { notes: { rhythm: 20 } }),
    ],
    backup("ok", 70, 0, [], { notes: { rhythm: 20, lostAfter: 9 } }),
  ],
};

for (const [title, [sides, expected]] of Object.entries(CASES)) {
  Deno.test(title, () => {
    assert.deepEqual({ notes: undefined, ...merged(...sides, 100) }, {
      notes: undefined,
      ...expected,
    });
  });
}

Deno.test("a heartbeat that either side has seen stays shown", () => {
  const shown = (one) => ({ ...one, presence: { ...one.presence, beats: 3, last_beat: 0 } });
  for (const [saved, present] of [[10, 70], [70, 10]]) {
    const sides = [backup("ok", saved, saved), live("ok", present, present)];
    assert.equal(merged(...sides, 100).presence.beats, 1);
    for (const i of [0, 1]) {
      assert.equal(merged(...sides.with(i, shown(sides[i])), 100).presence.beats, 3);
    }
  }
});
