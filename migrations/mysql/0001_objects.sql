-- MySQL commits each statement here by itself, so a script that was cut short can be run again.
-- The rows that it adds have a key of their own, so that a dump of the data can be restored beside them.
CREATE TABLE IF NOT EXISTS __daytank_migrations (
    version BIGINT NOT NULL,
    origin BIGINT UNSIGNED NOT NULL INVISIBLE,
    PRIMARY KEY (version, origin)
) ENGINE = InnoDB;

-- Names and keys are bytes, so that no collation makes two of them equal.
CREATE TABLE IF NOT EXISTS __daytank_objects (
    set_name VARBINARY(255) NOT NULL,
    object_key VARBINARY(1024) NOT NULL,
    accesses BIGINT NOT NULL,
    -- Microseconds since the Unix epoch.
    used_at BIGINT NOT NULL,
    -- Milliseconds since the Unix epoch, or NULL for never.
    expires_at BIGINT,
    value LONGBLOB NOT NULL,
    -- Measuring a value would read all of it.
    value_bytes BIGINT AS (length(value)) STORED,
    PRIMARY KEY (set_name, object_key),
    INDEX expiry (set_name, expires_at)
) ENGINE = InnoDB ROW_FORMAT = DYNAMIC;

-- A row for each set that is owned or shared.
CREATE TABLE IF NOT EXISTS __daytank_object_sets (
    set_name VARBINARY(255) NOT NULL PRIMARY KEY,
    term BIGINT NOT NULL,
    note BLOB NOT NULL,
    -- The end of the set's log. A writer locks this row, so entries commit in their order.
    last_entry BIGINT NOT NULL,
    last_stamp BIGINT NOT NULL
) ENGINE = InnoDB;

-- The latest writes of each shared set.
CREATE TABLE IF NOT EXISTS __daytank_object_log (
    set_name VARBINARY(255) NOT NULL,
    entry BIGINT NOT NULL,
    stamp BIGINT NOT NULL,
    -- NULL stands for every key.
    object_key VARBINARY(1024),
    PRIMARY KEY (set_name, entry)
) ENGINE = InnoDB;

-- Rows that are only ever locked. A set's writers share one, so that others can wait for them all.
CREATE TABLE IF NOT EXISTS __daytank_object_fences (
    slot BIGINT NOT NULL,
    origin BIGINT UNSIGNED NOT NULL INVISIBLE,
    PRIMARY KEY (slot, origin)
) ENGINE = InnoDB;
INSERT IGNORE INTO __daytank_object_fences (slot, origin)
    WITH RECURSIVE slots (slot) AS (SELECT 0 UNION ALL SELECT slot + 1 FROM slots WHERE slot < 255)
    SELECT slot, uuid_short() FROM slots WHERE NOT EXISTS (SELECT 1 FROM __daytank_object_fences);

INSERT IGNORE INTO __daytank_migrations (version, origin) VALUES (1, uuid_short());
