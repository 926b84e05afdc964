# SPDX-License-Identifier: GPL-2.0 OR MIT
"""How much a run measures: its sizes, and its parts."""

from dataclasses import dataclass, replace

from flows import Flows
from routes import Routes
from tables import OneB4, OnePort, Psids, RandomMasks, Table, Tiered, UnequalRanges

GROUPS = {
    "stateless": ["thousand", "million", "ten-million", "imix"],
    "port-sets": ["psids", "masks", "unequal"],
    "awkward": ["one-port", "masks", "one-b4"],
    "nat": [
        "stateful",
        "stateful-tcp",
        "stateful-pool",
        "stateful-filtering",
        "stateful-ten-million",
        "stateful-edits",
        "new",
    ],
    "state": ["transfers", "partner", "flow-log"],
    "bulk": ["trains", "sockets"],
}


@dataclass(frozen=True)
class Plan:
    """The sizes of the tables."""

    small: int = 1000
    large: int = 1_000_000
    huge: int | None = 10_000_000
    one_port: int = 64_000
    one_b4: int = 10_000
    routes: int = 500_000
    nat_rows: int = 16_000
    mappings_per_row: int = 64
    edits: int = 10_000

    @property
    def parts(self) -> dict[str, Flows | None]:
        """The table and the traffic of each part, or None if this plan leaves the part out."""
        large = Flows(Table(self.large))
        return {
            "thousand": Flows(Table(self.small)),
            "million": large,
            "ten-million": Flows(Table(self.huge)) if self.huge else None,
            "psids": Flows(Psids(self.large)),
            "masks": Flows(RandomMasks(self.large)),
            "unequal": Flows(UnequalRanges(self.large)),
            "rates": Flows(Tiered(self.large)),
            "isp": replace(large, routes=Routes(self.routes)),
            "imix": large,
            "trains": large,
            "sockets": Flows(Table(self.small)),
            "one-port": Flows(OnePort(self.one_port)),
            "one-b4": Flows(OneB4(self.one_b4)),
            "stateful": Flows(self.roomy),
            "stateful-tcp": Flows(self.roomy),
            "stateful-pool": Flows(self.roomy),
            "stateful-filtering": Flows(self.roomy),
            "stateful-ten-million": Flows(Table(10 * self.nat_rows)) if self.huge else None,
            "stateful-edits": Flows(self.roomy),
            "new": Flows(self.roomy),
            **dict.fromkeys(GROUPS["state"], Flows(self.roomy)),
            "control": large,
        }

    @property
    def roomy(self) -> Table:
        """A table for the NAT in which most ports stay free."""
        return Table(self.nat_rows)

    @property
    def loaded(self) -> list[Table]:
        """The tables whose loading the part `control` times."""
        names = ("million", "ten-million", *GROUPS["port-sets"], "one-port", "one-b4")
        return [flows.table for flows in map(self.parts.get, names) if flows]

    def write(self, parts: list[str]) -> None:
        """Writes the files that these parts read."""
        for flows in filter(None, map(self.parts.get, parts)):
            flows.write()
        if "control" in parts:
            for table in self.loaded:
                table.write()
        self.roomy.write()


PLANS = {
    "full": Plan(),
    "quick": Plan(huge=None, nat_rows=2000),
    "tiny": Plan(100, 200, None, 64, 50, routes=300, nat_rows=50, mappings_per_row=4, edits=50),
}
