"""The columns, dead volumes and ports of an SMB, joined as they stand in one step.

Each step has a flowsheet of its own. An inlet port is a `Mixer`, and an outlet a `Splitter`.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo.network import Arc

import pyomo_rc as rc
from flowsheets.smb.arrangement import Step, flow_name, inlet_kind
from flowsheets.smb.column import Column
from flowsheets.smb.settings import Settings
from flowsheets.smb.specification import Specification
from flowsheets.smb.units import DeadVolume, Mixer, Splitter


def add_ring(
    fs: Any, spec: Specification, settings: Settings, step: Step, grid: rc.AxialGrid
) -> None:
    """Add the units to a step's flowsheet, and join them into a ring.

    A column's dead volume follows that column. The recycle line's stays before the desorbent port.
    """
    ports, columns = spec.arrangement.ports, range(spec.columns)
    stream_options = settings.stream_options()
    fs.column = Column(
        columns, initialize={k: settings.column_options(k) | {"grid": grid} for k in columns}
    )
    if spec.dead_volume:
        peclet = settings.get("dead_volume_peclet")
        options = {
            k: {"volume": volume, "peclet": peclet, **stream_options}
            for k in columns
            if (volume := settings.get("dead_volume", k)).value
        }
        fs.dead = DeadVolume(list(options), initialize=options)
    for port in sorted(ports, key=lambda port: not inlet_kind(port)):  # the inlets first
        if node(fs, port) is not None:
            raise rc.ModelError(f"A port cannot be named {port!r}.")
        junction = Mixer if inlet_kind(port) else Splitter
        fs.add_component(_node_name(port), junction(**stream_options))

    ring = []
    zone_ends = [*step.positions[1:], step.positions[0] + spec.columns]
    for port, start, end in zip(ports, step.positions, zone_ends, strict=True):
        ring.append(node(fs, port))
        for k in (position % spec.columns for position in range(start, end)):
            ring.append(fs.column[k])
            if spec.dead_volume and k in fs.dead:
                ring.append(fs.dead[k])
    if spec.recycle_volume:
        volume, peclet = settings.get("recycle_volume"), settings.get("recycle_volume_peclet")
        fs.recycle = DeadVolume(volume=volume, peclet=peclet, **stream_options)
        ring.append(fs.recycle)
    fs.stream = Arc(
        range(len(ring)),
        rule=lambda _, k: {"source": ring[k - 1].outlet, "destination": ring[k].inlet},
    )
    _add_pumps_and_supplies(fs, spec, settings)


def _node_name(port: str) -> str:
    """Name a port's unit. An inlet's has a suffix, since `feed` is the name of a parameter."""
    return f"{port}_node" if inlet_kind(port) else port


def node(fs: Any, port: str) -> Any:
    """Return the `Mixer` or the `Splitter` of a port."""
    return fs.component(_node_name(port))


def _add_pumps_and_supplies(fs: Any, spec: Specification, settings: Settings) -> None:
    """Set the flows of the inlets and the pumped zones, and the inlets' compositions."""
    arrangement = spec.arrangement
    inlets = [port for port in arrangement.ports if inlet_kind(port)]
    pumped = {flow_name(port): node(fs, port).side_flow for port in inlets}
    for port, zone in zip(arrangement.ports, arrangement.zones, strict=False):
        if zone in spec.flows:
            pumped[zone] = node(fs, port).out_flow
    fs.pump = pyo.Constraint(
        fs.time, list(pumped), rule=lambda _, t, name: pumped[name][t] == settings.flows(t)[name]
    )

    @fs.Constraint(fs.time, inlets, range(spec.species_count))
    def composition(b: Any, t: float, port: str, i: int) -> Any:
        return node(b, port).side_c[t, i] == settings.supply_concentration(inlet_kind(port), t, i)


def carry_over(fs: Any, next_fs: Any, shift: int) -> list[tuple[Any, Any]]:
    """Return the pairs for `Phase(carry=)` from one step's flowsheet into the next one's.

    Column k starts with what column k + shift ended with, which moves all ports so far downstream.
    """
    pairs = []
    for name in ("column", "dead"):
        for k, unit in (next_fs.component(name) or {}).items():
            source = (k + shift) % len(fs.column)
            if source not in fs.component(name):
                raise rc.ModelError("Without rotation, every column needs a dead volume, or none.")
            pairs += unit.takes_over(fs.component(name)[source])
    if fs.component("recycle") is not None:
        pairs += next_fs.recycle.takes_over(fs.recycle)
    return pairs
