-- SPDX-License-Identifier: GPL-2.0 OR MIT

-- The tables that make a history the spool of its feeds: the shared history, and the collectors. A history
-- without them is whole. The triggers fill the outbox whichever program writes, and are dropped with the
-- last feed.

CREATE TABLE IF NOT EXISTS feeds (
    name TEXT PRIMARY KEY,
    -- When the feed began.
    since INTEGER NOT NULL,
    -- What the receiver calls this file, and how many batches of it the receiver has.
    identity TEXT NOT NULL,
    serial INTEGER NOT NULL
);

-- Records that a feed has yet to deliver, by a range of their ids.
CREATE TABLE IF NOT EXISTS outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    feed TEXT NOT NULL,
    -- The records' table.
    source TEXT NOT NULL,
    -- 'began', 'ended', or 'earlier' for the records from before the feed began.
    change TEXT NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    -- The public address of a move's subscriber, who may have none by the time of delivery.
    ipv4 INTEGER
);
CREATE INDEX IF NOT EXISTS outbox_by_feed ON outbox (feed, id);

CREATE TRIGGER IF NOT EXISTS feed_run AFTER INSERT ON runs BEGIN
    INSERT INTO outbox SELECT NULL, name, 'runs', 'began', new.id, new.id, NULL FROM feeds;
END;
CREATE TRIGGER IF NOT EXISTS feed_holding AFTER INSERT ON holdings BEGIN
    INSERT INTO outbox SELECT NULL, name, 'holdings', 'began', new.id, new.id, NULL FROM feeds;
END;
CREATE TRIGGER IF NOT EXISTS feed_holding_end AFTER UPDATE OF ended ON holdings BEGIN
    INSERT INTO outbox SELECT NULL, name, 'holdings', 'ended', new.id, new.id, NULL FROM feeds;
END;
CREATE TRIGGER IF NOT EXISTS feed_move AFTER INSERT ON moves BEGIN
    INSERT INTO outbox SELECT NULL, name, 'moves', 'began', new.id, new.id, (
        SELECT min(ipv4) FROM holdings INDEXED BY open_prefixes
        WHERE device = new.device AND prefix = new.prefix AND ended IS NULL
    ) FROM feeds;
END;
CREATE TRIGGER IF NOT EXISTS feed_move_end AFTER UPDATE OF ended ON moves BEGIN
    INSERT INTO outbox SELECT NULL, name, 'moves', 'ended', new.id, new.id, NULL FROM feeds;
END;
CREATE TRIGGER IF NOT EXISTS feed_account AFTER INSERT ON accounts BEGIN
    INSERT INTO outbox SELECT NULL, name, 'accounts', 'began', new.id, new.id, NULL FROM feeds;
END;
CREATE TRIGGER IF NOT EXISTS feed_account_end AFTER UPDATE OF name, ended ON accounts
WHEN (old.name, old.ended) IS NOT (new.name, new.ended) BEGIN
    INSERT INTO outbox SELECT NULL, name, 'accounts', 'ended', new.id, new.id, NULL FROM feeds;
END;
