# SPDX-License-Identifier: GPL-2.0 OR MIT
"""The time of `who --at` in a large shared history, on the host."""

import json
import os
import random
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from time import monotonic

from lib.namespace import Namespace
from lib.postgresql import PASSWORD, Postgresql
from results import Result, result

NODES, BLOCKS, BLOCK_SIZE, TENURES = 10, 126, 512, 20
FIRST_ADDRESS, START, TENURE = int(IPv4Address("100.64.0.0")), 1_750_000_000 * 10**6, 86_400 * 10**6
QUESTIONS = 200


@dataclass
class Records:
    """Each block of each address has had one subscriber a day, who had a learned B4 address."""

    addresses: int

    @property
    def places(self) -> int:
        return self.addresses * BLOCKS

    def sql(self) -> str:
        """The records come in the order of time, as a feed brings them, so neighbours share no page."""
        records = f"""(SELECT n, n % {self.addresses} AS address,
            n % {self.places} / {self.addresses} AS block,
            {START} + n / {self.places} * {TENURE} AS began,
            '2001:db8:' || to_hex(4096 + n / 4096) || ':' || to_hex(4096 + n % 4096) AS prefix
            FROM generate_series(0::bigint, {self.places * TENURES - 1}) AS n) AS records"""
        history, port = f"1 + address % {NODES}", f"1024 + block * {BLOCK_SIZE}"
        return f"""TRUNCATE sdaftr_histories, sdaftr_runs RESTART IDENTITY;
            INSERT INTO sdaftr_histories (identity, node)
                SELECT n, 'node' || n FROM generate_series(1, {NODES}) n;
            INSERT INTO sdaftr_runs SELECT history, 1, {START}, {START + TENURES * TENURE}, 'not-recorded'
                FROM sdaftr_histories;
            INSERT INTO sdaftr_addresses SELECT {FIRST_ADDRESS} + address, {history}
                FROM generate_series(0, {self.addresses - 1}) AS address;
            INSERT INTO sdaftr_holdings SELECT {FIRST_ADDRESS} + address, 1, began, n, 1, began + {TENURE},
                9, {port}, {history}, true, 'sd0', {port} || '-' || {port} + {BLOCK_SIZE - 1},
                prefix || '::/64', '', '', '' FROM {records};
            INSERT INTO sdaftr_moves SELECT 1, began, n, 1, began + {TENURE}, {history}, 'sd0',
                prefix || '::/64', prefix || '::b4' FROM {records};
            VACUUM ANALYZE"""

    def question(self, chance: random.Random) -> tuple[tuple[int, int, int], str]:
        """An address, a port and a time, and the B4 of the answer."""
        number = chance.randrange(self.places * TENURES)
        port = 1024 + number % self.places // self.addresses * BLOCK_SIZE + chance.randrange(BLOCK_SIZE)
        time = START + number // self.places * TENURE + chance.randrange(TENURE)
        b4 = f"2001:db8:{4096 + number // 4096:x}:{4096 + number % 4096:x}::b4"
        return (FIRST_ADDRESS + number % self.addresses, port, time), b4


def written(micros: int) -> str:
    return f"@{micros // 10**6}.{micros % 10**6:06}"


def pages_read(server: Postgresql, root: Path, question: tuple[int, int, int]) -> int:
    """The pages that the plan reads to find the holdings. It must scan no table."""
    address, port, time = question
    query = (root / "userspace/sdaftr/src/history/shared/holdings.sql").read_text()
    arrays = [f"ARRAY{values}" for values in (list(range(1, NODES + 1)), [1] * NODES, [time] * NODES)]
    explained = "".join(
        server.sql(f"""SET jit = off; PREPARE holdings (bigint, integer) AS {query};
            EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON)
            EXECUTE holdings({address}, {port}, {", ".join(arrays)})""")
    )
    assert "Seq Scan" not in explained, explained
    plan = json.loads(explained)[0]["Plan"]
    return int(plan["Shared Hit Blocks"] + plan["Shared Read Blocks"])


def measure(root: Path, count: int) -> Iterator[Result]:
    records, chance = Records(max(count // BLOCKS // TENURES + 1, NODES)), random.Random(9)
    work = f"shared history, {records.places * TENURES:,} blocks"
    with ExitStack() as stack:
        host = Namespace(stack, "history")
        server = Postgresql(stack, host, "::1", ("fsync=off", "shared_buffers=1GB", "max_wal_size=2GB"))
        server.new_database()

        def sdaftr(*words: str | int | Path) -> str:
            command = (root / "target/release/sdaftr", *words, "--history", server.url)
            return str(host.run(*command, env=os.environ | {"PGPASSWORD": PASSWORD}).stdout)

        # The tables are made by the first feed.
        with closing(sqlite3.connect(seed := server.folder / "seed.db")) as file:
            file.executescript((root / "compat/0.1.0/history.sql").read_text())
        sdaftr("history", "feed", seed, "--node", "seed", "--retention", "forever")
        server.sql(
            "TRUNCATE sdaftr_addresses, sdaftr_holdings, sdaftr_moves, sdaftr_accounts;" + records.sql()
        )
        times, pages = [], []
        for _ in range(QUESTIONS):
            (address, port, time), b4 = records.question(chance)
            start, at = monotonic(), written(time)
            [answer] = json.loads(sdaftr("-j", "who", str(IPv4Address(address)), port, "--at", at))
            times.append(1000 * (monotonic() - start))
            assert answer["b4"] == b4, (answer, b4)
            pages.append(pages_read(server, root, (address, port, time)))
        questions = [records.question(chance) for _ in range(QUESTIONS)]
        lines = (f"{IPv4Address(ip)},{port},{written(time)}\n" for (ip, port, time), _ in questions)
        (listed := server.folder / "list.csv").write_text("".join(lines))
        start = monotonic()
        answers = json.loads(sdaftr("-j", "who", "--list", listed))
        each = 1000 * (monotonic() - start) / QUESTIONS
        assert [line["answers"][0]["b4"] for line in answers] == [b4 for _, b4 in questions]
        [size] = server.sql("SELECT pg_database_size(current_database())")
    yield result(f"{work}: who --at, with its login", "sdaftr", times, unit="ms")
    yield result(f"{work}: who --list, each line", "sdaftr", [each], unit="ms")
    yield result(f"{work}: the search for the holder", "sdaftr", pages, unit="pages")
    yield result(f"{work}: disk", "sdaftr", [int(size) / records.places / TENURES], unit="bytes a block")
