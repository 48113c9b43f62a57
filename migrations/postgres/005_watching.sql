-- Times are milliseconds since 1970.

-- The spans of time in which a worker heard every heartbeat, and has written it.
CREATE TABLE IF NOT EXISTS discovery_listening (
  heard_from bigint NOT NULL PRIMARY KEY,
  heard_until bigint NOT NULL
);

-- Schema 4 kept the row of every killed worker, some with a lease of an hour or more.
DELETE FROM discovery_holds;

-- The devices that NOTIFY_URL was last told are lost. `certain` is 0 while a message about the
-- device may or may not have arrived. `device` is JSON, to name a device that has been forgotten.
CREATE TABLE IF NOT EXISTS discovery_notified (
  id uuid NOT NULL PRIMARY KEY,
  certain bigint NOT NULL,
  device text NOT NULL
);

-- At most one row. `state` is JSON: who may send the next message and when, and the last failure.
CREATE TABLE IF NOT EXISTS discovery_notifier (
  id bigint NOT NULL PRIMARY KEY,
  state text NOT NULL
);

-- For the history of the whole fleet, which is read one type at a time.
CREATE INDEX IF NOT EXISTS discovery_history_by_time
  ON discovery_history (type, changed_at, device_id, seq);
