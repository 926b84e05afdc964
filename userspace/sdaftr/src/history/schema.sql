-- SPDX-License-Identifier: GPL-2.0 OR MIT

-- Times are microseconds since 1970, in UTC.

-- A stretch of time in which every change was seen. Between two runs there is a gap.
CREATE TABLE runs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    began INTEGER NOT NULL,
    ended INTEGER NOT NULL,
    -- Why there is a gap before it.
    cause TEXT NOT NULL
);

-- A row or a block. It lasts from one place in the runs to another, so a clock that was set back
-- cannot mix holders up.
CREATE TABLE holdings (
    id INTEGER PRIMARY KEY,
    device TEXT NOT NULL,
    is_block INTEGER NOT NULL,
    ipv4 INTEGER NOT NULL,
    first_port INTEGER NOT NULL,
    ports TEXT NOT NULL,
    ipv6 TEXT NOT NULL,
    mode TEXT NOT NULL,
    aftr TEXT NOT NULL,
    label TEXT NOT NULL,
    -- The subscriber's prefix, if its B4 can move inside that.
    prefix TEXT,
    began_run INTEGER NOT NULL,
    began INTEGER NOT NULL,
    ended_run INTEGER,
    ended INTEGER
);
CREATE INDEX holdings_by_port ON holdings (ipv4, first_port);
CREATE INDEX open_holdings ON holdings (device, ipv4, first_port) WHERE ended IS NULL;
CREATE INDEX open_prefixes ON holdings (device, prefix) WHERE ended IS NULL AND prefix IS NOT NULL;
CREATE INDEX holdings_by_end ON holdings (ended) WHERE ended IS NOT NULL;

-- The B4 address that a subscriber was last seen to take.
CREATE TABLE moves (
    id INTEGER PRIMARY KEY,
    device TEXT NOT NULL,
    prefix TEXT NOT NULL,
    b4 TEXT NOT NULL,
    began_run INTEGER NOT NULL,
    began INTEGER NOT NULL,
    ended_run INTEGER,
    ended INTEGER
);
CREATE INDEX moves_by_prefix ON moves (device, prefix, ended);
CREATE INDEX moves_by_end ON moves (ended) WHERE ended IS NOT NULL;
