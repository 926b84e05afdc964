-- SPDX-License-Identifier: GPL-2.0 OR MIT

-- The shared history in PostgreSQL. Its records are those of the nodes' files, each with the number of its
-- file. Times are microseconds since 1970, in UTC.

CREATE TABLE sdaftr_schema (version integer NOT NULL);
INSERT INTO sdaftr_schema VALUES (1);

-- One file of one node.
CREATE TABLE sdaftr_histories (
    history integer PRIMARY KEY GENERATED ALWAYS AS IDENTITY,
    identity text NOT NULL UNIQUE,
    node text NOT NULL,
    -- A duration of ISO 8601. NULL keeps the records for ever.
    retention text,
    -- The number of batches so far. A file that counts otherwise, or this database, is from a backup.
    serial bigint NOT NULL DEFAULT 0,
    -- The end of the last run that has come.
    fed_until bigint
);

-- A run comes only after all its records, so an answer never rests on half of them.
CREATE TABLE sdaftr_runs (
    history integer NOT NULL,
    id bigint NOT NULL,
    began bigint NOT NULL,
    ended bigint NOT NULL,
    cause text NOT NULL,
    PRIMARY KEY (history, id)
);

-- The files that have ever had a holding on each address.
CREATE TABLE sdaftr_addresses (
    ipv4 bigint NOT NULL,
    history integer NOT NULL,
    PRIMARY KEY (ipv4, history)
);

CREATE TABLE sdaftr_holdings (
    ipv4 bigint NOT NULL,
    began_run bigint NOT NULL,
    began bigint NOT NULL,
    id bigint NOT NULL,
    ended_run bigint,
    ended bigint,
    -- The number of bits in the last port less the first. It bounds the first ports that a query looks at.
    width integer NOT NULL,
    first_port integer NOT NULL,
    history integer NOT NULL,
    is_block boolean NOT NULL,
    device text COLLATE "C" NOT NULL,
    ports text NOT NULL,
    ipv6 text NOT NULL,
    mode text NOT NULL,
    aftr text NOT NULL,
    label text NOT NULL,
    PRIMARY KEY (ipv4, width, first_port, history, device, began_run, began, id)
);
CREATE INDEX ON sdaftr_holdings (history, ended);

CREATE TABLE sdaftr_moves (
    began_run bigint NOT NULL,
    began bigint NOT NULL,
    id bigint NOT NULL,
    ended_run bigint,
    ended bigint,
    history integer NOT NULL,
    device text COLLATE "C" NOT NULL,
    prefix text COLLATE "C" NOT NULL,
    b4 text NOT NULL,
    PRIMARY KEY (prefix, history, device, began_run, began, id)
);
CREATE INDEX ON sdaftr_moves (history, ended);

CREATE TABLE sdaftr_accounts (
    began bigint NOT NULL,
    id bigint NOT NULL,
    ended bigint,
    history integer NOT NULL,
    device text COLLATE "C" NOT NULL,
    prefix text COLLATE "C" NOT NULL,
    name text NOT NULL,
    PRIMARY KEY (prefix, history, device, began, id)
);
CREATE INDEX ON sdaftr_accounts (history, ended);
