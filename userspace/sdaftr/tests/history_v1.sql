-- SPDX-License-Identifier: GPL-2.0 OR MIT
-- A history of schema version 1, which every later version must open. Never change this file.
PRAGMA application_id = 0x73646166;
PRAGMA user_version = 1;
CREATE TABLE runs (id INTEGER PRIMARY KEY AUTOINCREMENT, began, ended, cause);
CREATE TABLE holdings (id INTEGER PRIMARY KEY, device, is_block, ipv4, first_port, ports, ipv6, mode,
                       aftr, label, prefix, began_run, began, ended_run, ended);
CREATE TABLE moves (id INTEGER PRIMARY KEY, device, prefix, b4, began_run, began, ended_run, ended);
INSERT INTO runs VALUES
    (1, 100000000, 200000000, 'daemon-down'),
    (2, 300000000, 400000000, 'events-lost'),
    (3, 380000000, 500000000, 'clock-set');
INSERT INTO holdings VALUES
    (1, 'sd0', 0, 3221225985, 1024, '1024-2047', '2001:db8::1/56', '', '', 'alice', '2001:db8::/56',
     1, 100000000, 1, 150000000),
    (2, 'sd0', 0, 3221225985, 1024, 'psid=1/6', '2001:db8::1/56', 'compat', '', 'bob', '2001:db8::/56',
     1, 150000000, 3, 380000000);
INSERT INTO moves VALUES (1, 'sd0', '2001:db8::/56', '2001:db8::2', 1, 110000000, 1, 150000000);
