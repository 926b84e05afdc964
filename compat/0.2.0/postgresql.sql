-- history.sql, fed into a shared history of schema version 1 as the node "old".
CREATE TABLE public.sdaftr_accounts (
    began bigint NOT NULL,
    id bigint NOT NULL,
    ended bigint,
    history integer NOT NULL,
    device text NOT NULL COLLATE pg_catalog."C",
    prefix text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL
);
CREATE TABLE public.sdaftr_addresses (
    ipv4 bigint NOT NULL,
    history integer NOT NULL
);
CREATE TABLE public.sdaftr_histories (
    history integer NOT NULL,
    identity text NOT NULL,
    node text NOT NULL,
    retention text,
    serial bigint DEFAULT 0 NOT NULL,
    fed_until bigint
);
ALTER TABLE public.sdaftr_histories ALTER COLUMN history ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.sdaftr_histories_history_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.sdaftr_holdings (
    ipv4 bigint NOT NULL,
    began_run bigint NOT NULL,
    began bigint NOT NULL,
    id bigint NOT NULL,
    ended_run bigint,
    ended bigint,
    width integer NOT NULL,
    first_port integer NOT NULL,
    history integer NOT NULL,
    is_block boolean NOT NULL,
    device text NOT NULL COLLATE pg_catalog."C",
    ports text NOT NULL,
    ipv6 text NOT NULL,
    mode text NOT NULL,
    aftr text NOT NULL,
    label text NOT NULL
);
CREATE TABLE public.sdaftr_moves (
    began_run bigint NOT NULL,
    began bigint NOT NULL,
    id bigint NOT NULL,
    ended_run bigint,
    ended bigint,
    history integer NOT NULL,
    device text NOT NULL COLLATE pg_catalog."C",
    prefix text NOT NULL COLLATE pg_catalog."C",
    b4 text NOT NULL
);
CREATE TABLE public.sdaftr_runs (
    history integer NOT NULL,
    id bigint NOT NULL,
    began bigint NOT NULL,
    ended bigint NOT NULL,
    cause text NOT NULL
);
CREATE TABLE public.sdaftr_schema (
    version integer NOT NULL
);
INSERT INTO public.sdaftr_accounts VALUES (1798785203863729, 1, 1798785208268967, 1, 'sd0', '2001:db8:1::/56', 'alice');
INSERT INTO public.sdaftr_accounts VALUES (1798785204021434, 2, NULL, 1, 'sd0', '2001:db8:2::/56', 'bob');
INSERT INTO public.sdaftr_addresses VALUES (3221225985, 1);
INSERT INTO public.sdaftr_addresses VALUES (3221226119, 1);
INSERT INTO public.sdaftr_histories OVERRIDING SYSTEM VALUE VALUES (1, 'old 1 1798785203521199', 'old', NULL, 0, 1798785211144002);
INSERT INTO public.sdaftr_holdings VALUES (3221225985, 1, 1798785204022540, 1, NULL, NULL, 10, 3072, 1, false, 'sd0', 'psid=3/6', '2001:db8:2::/56', '', '', 'bob');
INSERT INTO public.sdaftr_holdings VALUES (3221226119, 1, 1798785204034354, 2, NULL, NULL, 9, 33792, 1, true, 'sd0', '33792-34303', '2001:db8:1::/56', '', '', '');
INSERT INTO public.sdaftr_moves VALUES (1, 1798785204034354, 1, NULL, NULL, 1, 'sd0', '2001:db8:1::/56', '2001:db8:1::b4');
INSERT INTO public.sdaftr_runs VALUES (1, 1, 1798785203521199, 1798785211144002, 'daemon-down');
INSERT INTO public.sdaftr_schema VALUES (1);
SELECT pg_catalog.setval('public.sdaftr_histories_history_seq', 1, true);
ALTER TABLE ONLY public.sdaftr_accounts
    ADD CONSTRAINT sdaftr_accounts_pkey PRIMARY KEY (prefix, history, device, began, id);
ALTER TABLE ONLY public.sdaftr_addresses
    ADD CONSTRAINT sdaftr_addresses_pkey PRIMARY KEY (ipv4, history);
ALTER TABLE ONLY public.sdaftr_histories
    ADD CONSTRAINT sdaftr_histories_identity_key UNIQUE (identity);
ALTER TABLE ONLY public.sdaftr_histories
    ADD CONSTRAINT sdaftr_histories_pkey PRIMARY KEY (history);
ALTER TABLE ONLY public.sdaftr_holdings
    ADD CONSTRAINT sdaftr_holdings_pkey PRIMARY KEY (ipv4, width, first_port, history, device, began_run, began, id);
ALTER TABLE ONLY public.sdaftr_moves
    ADD CONSTRAINT sdaftr_moves_pkey PRIMARY KEY (prefix, history, device, began_run, began, id);
ALTER TABLE ONLY public.sdaftr_runs
    ADD CONSTRAINT sdaftr_runs_pkey PRIMARY KEY (history, id);
CREATE INDEX sdaftr_accounts_history_ended_idx ON public.sdaftr_accounts USING btree (history, ended);
CREATE INDEX sdaftr_holdings_history_ended_idx ON public.sdaftr_holdings USING btree (history, ended);
CREATE INDEX sdaftr_moves_history_ended_idx ON public.sdaftr_moves USING btree (history, ended);
