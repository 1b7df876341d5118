"""The zones and ports of an SMB: where they stand in each step, and what flows through them.

A step is a part of the cycle in which no port moves. The classic SMB has one. VariCol has one more
for each port that moves early, and a whole rotation of unequal columns repeats them per switch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

import pyomo_rc as rc

ZONES = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII")
CLASSIC_PORTS = ("desorbent", "extract", "feed", "raffinate")
_INLET_FLOWS = {"desorbent": "Q_D", "feed": "Q_F"}
_PORT_FLOWS = {**_INLET_FLOWS, "extract": "Q_E", "raffinate": "Q_R"}
SHORTEST_STEP = 1e-6
"""As a fraction of the period. Ports that move together are kept this far apart, so that each has a
step of its own which a design can lengthen."""


def inlet_kind(port: str) -> str | None:
    """Return "desorbent" or "feed" for an inlet such as "feed_2", and None for an outlet."""
    kind = port.split("_")[0]
    return kind if kind in _INLET_FLOWS else None


def flow_name(port: str) -> str:
    """Return the name of a port's flow, such as Q_F2 for "feed_2", or Q_waste for "waste"."""
    kind, _, number = port.partition("_")
    return _PORT_FLOWS[kind] + number if kind in _PORT_FLOWS else f"Q_{port}"


def default_ports(zones: int, zone_flows: np.ndarray | None) -> tuple[str, ...]:
    """Name the ports of a layout. With three zones, the classic ports make an open loop.

    With more than four, each rise of the flow is a feed. Outlets before the first feed are
    extracts, and those after it are raffinates.
    """
    if zones in (3, 4):
        return CLASSIC_PORTS
    if zone_flows is None or zones < 3:
        raise rc.ModelError(f"A layout of {zones} zones needs zone_flows, and below 3 also ports.")
    rises = np.diff(zone_flows) > 0
    kinds = [
        "feed" if rise else "raffinate" if rises[:k].any() else "extract"
        for k, rise in enumerate(rises)
    ]
    numbered = [
        f"{kind}_{kinds[: k + 1].count(kind)}" if kinds.count(kind) > 1 else kind
        for k, kind in enumerate(kinds)
    ]
    return "desorbent", *numbered


@dataclass(frozen=True)
class Step:
    """A part of the cycle in which no port moves.

    Attributes:
        positions: For each port, the column that it stands before. They rise, so they may pass the
            number of columns.
        fraction: Its duration over the switch time, as a number or a Pyomo expression.
    """

    positions: list[int]
    fraction: Any


@dataclass(frozen=True)
class Arrangement:
    """The zones of an SMB and the ports between them.

    Attributes:
        layout: The number of columns in each zone.
        ports: Port k stands before zone k. One more port opens the loop, and takes all that leaves.
    """

    layout: Sequence[int]
    ports: Sequence[str]

    def __post_init__(self) -> None:
        ports = self.ports
        are_names = all(isinstance(port, str) and port.isidentifier() for port in ports)
        extra_ports = len(ports) - len(self.layout)
        if not are_names or len(set(ports)) < len(ports) or extra_ports not in (0, 1):
            raise rc.ModelError(
                f"ports must name the port before each of {len(self.layout)} zones, and for an "
                f"open loop its outlet, each once; not {ports}."
            )
        kinds = [inlet_kind(port) for port in ports]
        if ports[0] != "desorbent" or "feed" not in kinds or kinds[-1] is not None:
            raise rc.ModelError(
                'ports must begin with "desorbent", have a feed, and end in an outlet.'
            )

    @property
    def is_open(self) -> bool:
        """Whether the last zone's liquid leaves the plant, and is not recycled."""
        return len(self.ports) > len(self.layout)

    @property
    def zones(self) -> list[str]:
        """The names of the zones' flows: Q_I, Q_II and so on."""
        return [f"Q_{zone}" for zone in ZONES[: len(self.layout)]]

    @property
    def inputs(self) -> list[str]:
        """The names of the independent flows: the zones that have a pump, and then the inlets.

        Zone I and each zone after an outlet have a pump, but for the last of a closed loop, whose
        flow is Q_I - Q_D. An open loop has no Q_D, since all of Q_I is desorbent.
        """
        zones = self.zones if self.is_open else self.zones[:-1]
        pumped = [zone for k, zone in enumerate(zones) if k == 0 or not inlet_kind(self.ports[k])]
        inlets = [flow_name(port) for port in self.ports[1:] if inlet_kind(port)]
        return pumped + inlets + ([] if self.is_open else ["Q_D"])

    def all_flows(self, known: Mapping[str, Any]) -> dict[str, Any]:
        """Complete the flows of all zones and ports by the balances at the ports.

        `known` has the inputs or the zones' flows, as numbers, arrays or Pyomo expressions.
        """
        flows, zones = dict(known), self.zones
        for k, zone in enumerate(zones):
            if zone not in flows and inlet_kind(self.ports[k]):
                flows[zone] = flows[zones[k - 1]] + flows[flow_name(self.ports[k])]
            elif zone not in flows:
                flows[zone] = flows["Q_I"] - flows["Q_D"]
        downstream = [flows[zone] for zone in zones] + ([0] if self.is_open else [])
        for k, port in enumerate(self.ports):
            before, after = downstream[k - 1], downstream[k]
            flows.setdefault(
                flow_name(port), after - before if inlet_kind(port) else before - after
            )
        return flows

    def steps(self, early: Mapping[str, Any], switches: int) -> list[Step]:
        """List the steps of so many switching periods.

        `early` has the ports that move before a period ends, the earliest first, each with the
        fraction of the period that is then left.
        """
        first_positions = dict(zip(self.ports, accumulate([0, *self.layout]), strict=False))
        time_left = [1, *early.values(), 0]
        steps = []
        for switch in range(switches):
            for k in range(len(early) + 1):
                moved = set(list(early)[:k])
                if "desorbent" in moved:  # an open loop's outlet moves with its first port
                    moved.update(self.ports[len(self.layout) :])
                positions = [
                    first_positions[port] + switch + (port in moved) for port in self.ports
                ]
                steps.append(Step(positions, time_left[k] - time_left[k + 1]))
        return steps
