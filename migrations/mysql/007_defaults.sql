-- How many of a device's announcements have counted towards showing a heartbeat, and the time of
-- the last. With 0, an older release wrote the row, and its first-seen and last-seen must tell.
-- A row with no MAC is of a device that was never heard, and says from when its silence counts.
ALTER TABLE discovery_devices ADD COLUMN beats INT NOT NULL DEFAULT 0;

ALTER TABLE discovery_devices ADD COLUMN last_beat BIGINT NOT NULL DEFAULT 0;

-- After the way back, an older release has heard devices without counting.
UPDATE discovery_devices SET beats = 0 WHERE beats IN (1, 2);

-- One row, with the end of the default client id. Where a worker has run before it is empty, so
-- that the session on the broker stays the same.
CREATE TABLE IF NOT EXISTS discovery_client (
  id INT NOT NULL PRIMARY KEY,
  suffix VARCHAR(32) NOT NULL
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4;

INSERT IGNORE INTO discovery_client (id, suffix)
SELECT 1, CASE
  WHEN EXISTS (SELECT 1 FROM discovery_leases) OR EXISTS (SELECT 1 FROM discovery_devices) THEN ''
  ELSE LEFT(UUID(), 8)
END;

-- What queries ask of the JSON. Within a text of the JSON, the quotes would be escaped.
ALTER TABLE discovery_notes ADD COLUMN muted_from BIGINT NOT NULL DEFAULT 0;

ALTER TABLE discovery_notes ADD COLUMN muted_until BIGINT NOT NULL DEFAULT 0;

UPDATE discovery_notes SET
  muted_until = CAST(JSON_EXTRACT(notes, '$.mute.until') AS SIGNED),
  muted_from = CAST(JSON_EXTRACT(notes, '$.mute.until') AS SIGNED) -
    2 * CAST(JSON_EXTRACT(notes, '$.mute.ms') AS SIGNED) - 5000
WHERE notes LIKE '%"mute":%';

-- The end of the off-time that explains a loss. After the way back, it is 1 until it is reviewed.
ALTER TABLE discovery_notes ADD COLUMN excused_until BIGINT NOT NULL DEFAULT 0;

UPDATE discovery_notes SET excused_until = 1 WHERE notes LIKE '%"excuse":%';

ALTER TABLE discovery_history ADD COLUMN is_of_status INT NOT NULL DEFAULT 0;

UPDATE discovery_history SET is_of_status = 1
WHERE type <> 'created' AND changes LIKE '%"status":%';

ALTER TABLE discovery_history ADD COLUMN is_own_loss INT NOT NULL DEFAULT 0;

UPDATE discovery_history SET is_own_loss = 1
WHERE type = 'lost' AND changes NOT LIKE '%"together":%' AND changes NOT LIKE '%"expected":%';

-- Why nobody listened after a span, until the receiver has been told of that gap; and whether the
-- span began with a jump of the clock.
ALTER TABLE discovery_listening ADD COLUMN ending VARCHAR(16) NOT NULL DEFAULT '';

ALTER TABLE discovery_listening ADD COLUMN after_jump INT NOT NULL DEFAULT 0;

-- A worker keeps no last-seen back of a device whose stored silence is this many ms or more.
ALTER TABLE discovery_leases ADD COLUMN defers_below BIGINT NOT NULL DEFAULT 0;
