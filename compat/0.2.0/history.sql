-- SPDX-License-Identifier: GPL-2.0 OR MIT
-- A history of schema version 1 with the tables of accounting, as the daemon wrote it.
PRAGMA application_id = 1935958374;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE accounts (
    id INTEGER PRIMARY KEY,
    device TEXT NOT NULL,
    prefix TEXT NOT NULL,
    name TEXT NOT NULL,
    nas TEXT NOT NULL,
    session TEXT NOT NULL,
    binding TEXT NOT NULL,
    last_event INTEGER NOT NULL,
    began INTEGER NOT NULL,
    ended INTEGER,
    UNIQUE (device, prefix, began, nas, session)
);
INSERT INTO "accounts" VALUES(1,'sd0','2001:db8:1::/56','alice','bng1		','alice-1','',1798785208268967,1798785203863729,1798785208268967);
INSERT INTO "accounts" VALUES(2,'sd0','2001:db8:2::/56','bob','bng1		','bob-1','2001:db8:2::/56 192.0.2.1 psid=3/6',1798785204021434,1798785204021434,NULL);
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
    prefix TEXT,
    began_run INTEGER NOT NULL,
    began INTEGER NOT NULL,
    ended_run INTEGER,
    ended INTEGER
);
INSERT INTO "holdings" VALUES(1,'sd0',0,3221225985,3072,'psid=3/6','2001:db8:2::/56','','','bob','2001:db8:2::/56',1,1798785204022540,NULL,NULL);
INSERT INTO "holdings" VALUES(2,'sd0',1,3221226119,33792,'33792-34303','2001:db8:1::/56','','','','2001:db8:1::/56',1,1798785204034354,NULL,NULL);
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
INSERT INTO "moves" VALUES(1,'sd0','2001:db8:1::/56','2001:db8:1::b4',1,1798785204034354,NULL,NULL);
CREATE TABLE restarts (
    device TEXT NOT NULL,
    nas TEXT NOT NULL,
    last_event INTEGER NOT NULL,
    PRIMARY KEY (device, nas)
);
INSERT INTO "restarts" VALUES('sd0','bng2		',1798785208445469);
CREATE TABLE runs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    began INTEGER NOT NULL,
    ended INTEGER NOT NULL,
    cause TEXT NOT NULL
);
INSERT INTO "runs" VALUES(1,1798785203521199,1798785211144002,'daemon-down');
CREATE INDEX holdings_by_port ON holdings (ipv4, first_port);
CREATE INDEX open_holdings ON holdings (device, ipv4, first_port) WHERE ended IS NULL;
CREATE INDEX open_prefixes ON holdings (device, prefix) WHERE ended IS NULL AND prefix IS NOT NULL;
CREATE INDEX holdings_by_end ON holdings (ended) WHERE ended IS NOT NULL;
CREATE INDEX moves_by_prefix ON moves (device, prefix, ended);
CREATE INDEX moves_by_end ON moves (ended) WHERE ended IS NOT NULL;
CREATE INDEX accounts_by_end ON accounts (ended);
CREATE TABLE changes (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    device TEXT NOT NULL,
    subscriber TEXT NOT NULL,
    port TEXT NOT NULL,
    value TEXT,
    actor TEXT NOT NULL,
    began INTEGER NOT NULL,
    ended INTEGER,
    seen_in TEXT,
    is_configured INTEGER NOT NULL
);
CREATE UNIQUE INDEX present_changes ON changes (device, subscriber, port) WHERE ended IS NULL;
CREATE INDEX changes_by_subscriber ON changes (subscriber, began);
INSERT INTO "changes" VALUES(1,'sd9','2001:db8:9::/56','','{"address":"2001:db8:9::","terms":{"prefix_length":56,"rows":[{"ipv4":"198.18.9.1","ports":"7168-8191"}],"mode":"compat","id":"dave","profile":"gold"}}','billing',1772366400000000,NULL,'an earlier boot',0);
INSERT INTO "changes" VALUES(2,'sd9','2001:db8:9::/56','tcp 198.18.9.1:7200','{"protocol":"tcp","public":"198.18.9.1:7200","to":"10.0.0.2:80","origin":"portal","b4":"2001:db8:9::b4","id":"dave"}','portal',1772366460000000,NULL,'an earlier boot',0);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('changes',2);
INSERT INTO "sqlite_sequence" VALUES('runs',1);
COMMIT;
