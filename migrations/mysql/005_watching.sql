-- Times are milliseconds since 1970.

-- The spans of time in which a worker heard every heartbeat, and has written it.
CREATE TABLE IF NOT EXISTS discovery_listening (
  heard_from BIGINT NOT NULL PRIMARY KEY,
  heard_until BIGINT NOT NULL
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4;

-- Schema 4 kept the row of every killed worker, some with a lease of an hour or more.
DELETE FROM discovery_holds;

-- The devices that NOTIFY_URL was last told are lost. `certain` is 0 while a message about the
-- device may or may not have arrived. `device` is JSON, to name a device that has been forgotten.
CREATE TABLE IF NOT EXISTS discovery_notified (
  id BINARY(16) NOT NULL PRIMARY KEY,
  certain BIGINT NOT NULL,
  device TEXT NOT NULL
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4;

-- At most one row. `state` is JSON: who may send the next message and when, and the last failure.
CREATE TABLE IF NOT EXISTS discovery_notifier (
  id BIGINT NOT NULL PRIMARY KEY,
  state TEXT NOT NULL
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4;

-- For the history of the whole fleet, which is read one type at a time.
CREATE INDEX discovery_history_by_time
  ON discovery_history (type, changed_at, device_id, seq);
