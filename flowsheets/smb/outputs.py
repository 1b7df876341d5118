"""The outputs of an SMB: purities, recoveries, flows and pressure drops, over the whole cycle.

`streams` makes the table of a steady state from them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.smb.arrangement import flow_name, inlet_kind
from flowsheets.smb.ring import node
from flowsheets.smb.settings import Settings
from flowsheets.smb.specification import Specification
from flowsheets.streams import Direction, stream_table
from flowsheets.units import FRACTION, NOT_NEGATIVE, Output

_PURITY_SAMPLES = 10
"""A "sampled" purity is the mean of so many, as in the paper of Yun et al."""
Rule = Callable[..., Any]
"""Gives a Pyomo expression from a step's flowsheet, the time, and any further index."""


class _Cycle:
    """Adds one expression to the flowsheets of all steps, and averages it over the cycle."""

    def __init__(self, flowsheets: Sequence[Any], fractions: Sequence[Any]) -> None:
        self._flowsheets = flowsheets
        self._fractions = fractions
        self._signal_count = 0

    def signals(self, rule: Rule, *sets: range, weighted: bool = False) -> list[Any]:
        """Add the Expression to each step. If `weighted`, it is times that step's fraction."""
        self._signal_count += 1
        signals = []
        for fs, fraction in zip(self._flowsheets, self._fractions, strict=True):
            signal = pyo.Expression(fs.time, *sets, rule=_times(fraction if weighted else 1, rule))
            fs.add_component(f"signal_{self._signal_count}", signal)
            signals.append(signal)
        return signals

    def mean(self, rule: Rule, *sets: range) -> rc.Mean | rc.Sum:
        """Return the time mean of a quantity that cannot be negative."""
        signals = self.signals(rule, *sets, weighted=True)
        means = [rc.Mean(signal, bounds=NOT_NEGATIVE) for signal in signals]
        return means[0] if len(means) == 1 else rc.Sum(means, bounds=NOT_NEGATIVE)


def _times(weight: Any, rule: Rule) -> Rule:
    return lambda *arguments: weight * rule(*arguments)


def add_outputs(
    flowsheets: Sequence[Any], fractions: Sequence[Any], spec: Specification, settings: Settings
) -> dict[str, Output]:
    """Return the outputs, the purities first. `fractions` are the steps' parts of the cycle."""
    cycle, ports = _Cycle(flowsheets, fractions), spec.arrangement.ports
    feeds = [port for port in ports if inlet_kind(port) == "feed"]
    desorbents = [port for port in ports if inlet_kind(port) == "desorbent"]

    def mass_fed(fs: Any, t: float, i: int) -> Any:
        return sum(node(fs, port).side_flow[t] * node(fs, port).side_c[t, i] for port in feeds)

    def mass_of_products(fs: Any, t: float) -> Any:
        return sum(node(fs, port).product[t, i] for port, i in spec.products.items())

    def mean_flow(through: Sequence[str]) -> Output:
        return cycle.mean(lambda fs, t: sum(node(fs, port).side_flow[t] for port in through))

    purities: dict[str, Output] = {}
    others: dict[str, Output] = {}
    for port in (port for port in ports if not inlet_kind(port)):
        component_by_suffix = {"": spec.products[port]} if port in spec.products else {}
        component_by_suffix |= {f"_{name}": i for i, name in enumerate(spec.components)}
        for suffix, i in component_by_suffix.items():
            purity, recovery = _purity_and_recovery(cycle, port, i, spec.purity, mass_fed)
            purities[f"{port}_purity{suffix}"] = purity
            others[f"{port}_recovery{suffix}"] = recovery
        mass_drawn = cycle.mean(
            lambda fs, t, i, port=port: node(fs, port).product[t, i], range(spec.species_count)
        )
        flow = mean_flow([port])
        others[f"{port}_concentration"] = rc.Ratio(mass_drawn, flow, bounds=NOT_NEGATIVE)
        others[f"{port}_flow"] = flow
    solid_volume = sum(
        (1 - settings.get("porosity", k)) * settings.get("area", k) * settings.get("length", k)
        for k in range(spec.columns)
    )
    components = range(spec.component_count)
    others["throughput"] = mean_flow(feeds)
    others["feed_rate"] = cycle.mean(lambda fs, t: sum(mass_fed(fs, t, i) for i in components))
    others["productivity"] = cycle.mean(lambda fs, t: mass_of_products(fs, t) / solid_volume)
    others["desorbent_use"] = rc.Ratio(
        mean_flow(desorbents), cycle.mean(mass_of_products), bounds=NOT_NEGATIVE
    )
    if spec.flow_resistance is not None:
        others |= _pressure_drops(cycle, range(spec.columns), settings)
    return purities | others


def _purity_and_recovery(
    cycle: _Cycle, port: str, i: int, definition: str, mass_fed: Rule
) -> tuple[Output, Output]:
    """Return the purity of component i at an outlet, by this definition, and its recovery."""
    component = cycle.mean(lambda fs, t: node(fs, port).product[t, i])
    all_solutes = cycle.mean(lambda fs, t: node(fs, port).total_product[t])
    fed = cycle.mean(lambda fs, t: mass_fed(fs, t, i))
    recovery = rc.Ratio(component, fed, bounds=NOT_NEGATIVE)
    if definition == "pooled":
        return rc.Ratio(component, all_solutes, bounds=FRACTION), recovery
    if isinstance(component, rc.Sum):  # the cycle has several steps
        raise rc.ModelError("With VariCol or unequal columns, purity must be 'pooled'.")
    part, whole = component.signal, all_solutes.signal
    if definition == "terminal":
        return rc.Ratio(rc.Final(part), rc.Final(whole), bounds=FRACTION), recovery
    samples = rc.Ratio(rc.Sampled(part, _PURITY_SAMPLES), rc.Sampled(whole, _PURITY_SAMPLES))
    return rc.Mean(samples, bounds=FRACTION), recovery


def _pressure_drops(cycle: _Cycle, columns: range, settings: Settings) -> dict[str, Output]:
    """Return the largest drops round the ring and over one column, by Darcy's law."""
    resistances = [
        settings.get("flow_resistance", k) * settings.get("length", k) / settings.get("area", k)
        for k in columns
    ]

    def drop(fs: Any, t: float, k: int) -> Any:
        return resistances[k] * fs.column[k].flow[t]

    by_column = cycle.signals(drop, columns)
    round_the_ring = cycle.signals(lambda fs, t: sum(drop(fs, t, k) for k in columns))
    return {
        "pressure_drop": rc.Peak(round_the_ring, bounds=NOT_NEGATIVE),
        "column_pressure_drop": rc.Peak(by_column, bounds=NOT_NEGATIVE),
    }


def _port_flows(spec: Specification, css: rc.CSS) -> tuple[pd.Series, pd.DataFrame]:
    """Return the mean volume flow by port, and the mean mass flows as (species, ports)."""
    values = {**css.parameters, **css.inputs}
    blocks = {name: np.atleast_1d(values.get(name, 1.0)) for name in (*spec.flows, "feed_factor")}
    # Inputs may differ in their numbers of blocks. Between these edges, all are constant.
    edges = np.unique(np.concatenate([np.linspace(0, 1, len(u) + 1) for u in blocks.values()]))
    widths = np.diff(edges)
    midpoints = edges[:-1] + widths / 2
    inputs = {name: u[(midpoints * len(u)).astype(int)] for name, u in blocks.items()}
    all_flows = spec.arrangement.all_flows(inputs)
    volume_flows, mass_flows = {}, {}
    for port in spec.arrangement.ports:
        kind = inlet_kind(port)
        if kind is None:
            volume_flows[port] = flow = css.outputs[f"{port}_flow"]
            concentrations = np.nan_to_num(np.atleast_1d(css.outputs[f"{port}_concentration"]))
            mass_flows[port] = flow * concentrations
            continue
        volumes = widths * all_flows[flow_name(port)]
        volume_flows[port] = flow = volumes.sum()
        feed_flow = (kind == "feed") * (volumes @ inputs["feed_factor"])
        modifier = flow * values[f"{kind}_modifier"] if spec.modifier else []
        mass_flows[port] = np.append(feed_flow * np.atleast_1d(values["feed"]), modifier)
    return pd.Series(volume_flows), pd.DataFrame(mass_flows)


def streams(spec: Specification, css: rc.CSS) -> pd.DataFrame:
    """Make the stream table. A modifier is part of the solvent, so no amount or fraction has it."""
    length, time, mass = spec.units
    period, count = css.durations.sum(), spec.component_count
    volume_flows, mass_flows = _port_flows(spec, css)
    concentrations = mass_flows / volume_flows.where(volume_flows > 0)
    directions: dict[str, Direction] = {
        port: "in" if inlet_kind(port) else "out" for port in spec.arrangement.ports
    }
    is_inlet = pd.Series(directions) == "in"
    names = list(spec.components or (f"component {i}" for i in range(count)))

    def closure(by_port: pd.Series) -> float:
        entering = by_port[is_inlet].sum()
        return (entering - by_port[~is_inlet].sum()) / entering if entering else np.nan

    rows = {
        f"volume ({length}³)": period * volume_flows,
        f"volume flow ({length}³/{time})": volume_flows,
        **{f"{name} ({mass}/{length}³)": concentrations.loc[i] for i, name in enumerate(names)},
    }
    closures = {"volume closure": closure(volume_flows)}
    if spec.modifier:
        rows["modifier (concentration)"] = concentrations.loc[count]
        closures["modifier closure"] = closure(mass_flows.loc[count])
    amounts = {port: period * mass_flows[port].to_numpy()[:count] for port in directions}
    return stream_table(
        amounts, directions, names, period, (mass, time), stream_rows=rows, balance_rows=closures
    )
