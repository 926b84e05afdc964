-- SPDX-License-Identifier: GPL-2.0 OR MIT
-- A history of schema version 1. Times are microseconds, so 100000000 is @100.
PRAGMA application_id = 0x73646166;
PRAGMA user_version = 1;
PRAGMA journal_mode = WAL;
CREATE TABLE runs (id INTEGER PRIMARY KEY AUTOINCREMENT, began INTEGER NOT NULL, ended INTEGER NOT NULL,
    cause TEXT NOT NULL);
CREATE TABLE holdings (id INTEGER PRIMARY KEY, device TEXT NOT NULL, is_block INTEGER NOT NULL,
    ipv4 INTEGER NOT NULL, first_port INTEGER NOT NULL, ports TEXT NOT NULL, ipv6 TEXT NOT NULL,
    mode TEXT NOT NULL, aftr TEXT NOT NULL, label TEXT NOT NULL, prefix TEXT, began_run INTEGER NOT NULL,
    began INTEGER NOT NULL, ended_run INTEGER, ended INTEGER);
CREATE INDEX holdings_by_port ON holdings (ipv4, first_port);
CREATE INDEX open_holdings ON holdings (device, ipv4, first_port) WHERE ended IS NULL;
CREATE INDEX open_prefixes ON holdings (device, prefix) WHERE ended IS NULL AND prefix IS NOT NULL;
CREATE INDEX holdings_by_end ON holdings (ended) WHERE ended IS NOT NULL;
CREATE TABLE moves (id INTEGER PRIMARY KEY, device TEXT NOT NULL, prefix TEXT NOT NULL, b4 TEXT NOT NULL,
    began_run INTEGER NOT NULL, began INTEGER NOT NULL, ended_run INTEGER, ended INTEGER);
CREATE INDEX moves_by_prefix ON moves (device, prefix, ended);
CREATE INDEX moves_by_end ON moves (ended) WHERE ended IS NOT NULL;
INSERT INTO runs VALUES
    (1, 100000000, 200000000, 'daemon-down'),
    (2, 300000000, 400000000, 'events-lost'),
    (3, 380000000, 500000000, 'clock-set'),
    (4, 510000000, 520000000, 'daemon-down'),
    (5, 530000000, 540000000, 'changed-too-fast'),
    (6, 550000000, 560000000, 'write-failed'),
    (7, 1772366000000000, 1772367000000000, 'read-failed');
INSERT INTO holdings VALUES
    (1, 'sd0', 0, 3221225985, 1024, '1024-2047', '2001:db8::1/56', '', '', 'alice', '2001:db8::/56',
     1, 100000000, 1, 150000000),
    (2, 'sd0', 0, 3221225985, 1024, 'psid=1/6', '2001:db8::1/56', 'compat', '', 'bob', '2001:db8::/56',
     1, 150000000, 3, 380000000),
    (3, 'sd1', 0, 3221225987, 16928, 'mask=0x4aa0/0x4220', '2001:db8:5::b4', 'strict', '2001:db8:aaaa::2',
     'Müller', NULL, 1, 100000000, 2, 350000000),
    (4, 'sd0', 1, 3221226112, 9216, '9216-9727', '2001:db8:100::/56', '', '', '', '2001:db8:100::/56',
     7, 1772366100000001, 7, 1772366900999999),
    (5, 'sd0', 0, 3221225988, 0, 'all', '2001:db8:6::b4', '', '', '', NULL, 7, 1772366000000000, NULL, NULL);
INSERT INTO moves VALUES
    (1, 'sd0', '2001:db8::/56', '2001:db8::2', 1, 110000000, 1, 150000000),
    (2, 'sd0', '2001:db8:100::/56', '2001:db8:100::1', 7, 1772366100000001, 7, 1772366900999999);
