-- SPDX-License-Identifier: GPL-2.0 OR MIT

-- The tables that RADIUS accounting adds to a history. A history without them is whole, and a program
-- that does not know them can still read and write the others.

-- A prefix that a session of a BNG has, or had.
CREATE TABLE IF NOT EXISTS accounts (
    id INTEGER PRIMARY KEY,
    device TEXT NOT NULL,
    -- Empty for a Stop that named no prefix.
    prefix TEXT NOT NULL,
    name TEXT NOT NULL,
    -- The BNG's identifier, IPv4 address and IPv6 address, with a tab between them.
    nas TEXT NOT NULL,
    session TEXT NOT NULL,
    -- The row that the records have carried, as its ipv6, ipv4, ports and any profile. Empty if they had none.
    binding TEXT NOT NULL,
    -- The time of the last record, by the BNG's clock if it gave one. It serves only to order records.
    last_event INTEGER NOT NULL,
    began INTEGER NOT NULL,
    ended INTEGER,
    UNIQUE (device, prefix, began, nas, session)
);
CREATE INDEX IF NOT EXISTS accounts_by_end ON accounts (ended);

-- The last Accounting-On or Accounting-Off of each BNG.
CREATE TABLE IF NOT EXISTS restarts (
    device TEXT NOT NULL,
    nas TEXT NOT NULL,
    last_event INTEGER NOT NULL,
    PRIMARY KEY (device, nas)
);
