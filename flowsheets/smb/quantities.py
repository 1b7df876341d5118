"""The inputs and parameters of an SMB, as components of its flowsheet."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.isotherms import Langmuir, Linear
from flowsheets.smb.column import SHELLS
from flowsheets.smb.isotherms import Sites, SolventStrength
from flowsheets.units import add_parameters, checked, with_defaults

_MOST_SHELLS = 10
_NOT_NEGATIVE, _POSITIVE = pyo.NonNegativeReals, pyo.PositiveReals


class Quantities:
    """Adds them to `fs`, and gives each unit its own.

    A value for each column is one array parameter, such as `porosity[2]`. Where each column has a
    value for each component, each column has an array, such as `henry_column2`.

    Attributes:
        unequal: Whether the columns differ, so that only a whole rotation repeats.
    """

    def __init__(self, fs: Any, p: SimpleNamespace) -> None:
        self._fs, self._p = fs, p
        self.parameters: dict[str, Any] = {}
        self.inputs: dict[str, rc.Input] = {}
        self.unequal = isinstance(p.isotherm, list | tuple)
        self._add_column_values(_POSITIVE, length=p.length, area=p.area)
        self._add(_POSITIVE, switch_time=p.switch_time, max_flow=p.max_flow)
        self._add_column_values(pyo.PercentFraction, porosity=p.porosity)
        self._add_column_values(
            _NOT_NEGATIVE, dispersion=p.dispersion if p.peclet is None else None
        )
        for number, site in enumerate(p.sites):
            negative = site["affinity"] is not None and np.min(site["affinity"]) < 0
            self._add_arrays(_NOT_NEGATIVE, **{_of_site("henry", number): site["henry"]})
            domain = pyo.Reals if negative else _NOT_NEGATIVE
            self._add_arrays(domain, **{_of_site("affinity", number): site["affinity"]})
        self._add_arrays(_NOT_NEGATIVE, mass_transfer=p.mass_transfer, feed=p.feed)
        self._add(_NOT_NEGATIVE, min_flow=p.min_flow)
        self._add_column_values(_POSITIVE, peclet=p.peclet, flow_resistance=p.flow_resistance)
        self._add(pyo.PercentFraction, **{f"early_{port}": own for port, own in p.early.items()})
        if p.dead_volume:
            self._add_column_values(_NOT_NEGATIVE, dead_volume=p.dead_volume["volume"])
            self._add(_POSITIVE, dead_volume_peclet=p.dead_volume["peclet"])
        if p.recycle_volume:
            volume, peclet = p.recycle_volume["volume"], p.recycle_volume["peclet"]
            self._add(_POSITIVE, recycle_volume=volume, recycle_volume_peclet=peclet)
        if particle := p.particle:
            self._add(_POSITIVE, particle_porosity=particle["porosity"], radius=particle["radius"])
            self._add_arrays(
                _POSITIVE, film=particle["film"], pore_diffusion=particle["pore_diffusion"]
            )
        if modifier := p.modifier:
            self._add(
                _NOT_NEGATIVE, **{f"{k}_modifier": modifier[k] for k in ("desorbent", "feed")}
            )
            self._add_arrays(pyo.Reals, modifier_slope=modifier["slope"])

    def _add(self, domain: Any, **values: Any) -> None:
        self.parameters |= add_parameters(self._fs, values, domain)

    def _add_column_values(self, domain: Any, **values: Any) -> None:
        self.unequal |= any(np.ndim(value) for value in values.values())
        self.parameters |= add_parameters(self._fs, values, domain, list(values))

    def _add_arrays(self, domain: Any, **values: Any) -> None:
        for name, value in values.items():
            rows = {} if callable(value) else {name: value}
            if np.ndim(value) == 2:
                rows, self.unequal = {f"{name}_column{k}": row for k, row in enumerate(value)}, True
            self.parameters |= add_parameters(self._fs, rows, domain, list(rows))

    def add_inputs(self, timed: bool) -> None:
        """Inputs that are not `timed` hold through all steps of a cycle, and have no blocks."""
        p, fs, values = self._p, self._fs, dict(self._p.flows)
        usual = dict.fromkeys({"Q_I", "Q_II"} & values.keys(), p.blocks)
        blocks = p.blocks if isinstance(p.blocks, Mapping) else usual
        blocks = with_defaults(dict.fromkeys((*values, "feed_factor"), 1), blocks)
        if p.feed_factor is not None or blocks["feed_factor"] != 1:
            values["feed_factor"] = 1.0 if p.feed_factor is None else p.feed_factor
        for name, value in values.items():
            count = checked(name, value).size if blocks[name] == 1 else blocks[name]
            if count != 1 and not timed:
                raise rc.ModelError(f"{name} cannot have blocks with VariCol or unequal columns.")
            fs.add_component(name, pyo.Var(*[fs.time] * timed, bounds=(0, None)))
            self.inputs[name] = rc.Input(fs.component(name), blocks=count, value=value)
        single = [name for name, own in self.parameters.items() if not own.is_indexed()]
        for name in [p.as_inputs] if isinstance(p.as_inputs, str) else p.as_inputs:
            if name not in single:
                raise rc.ModelError(
                    f"as_inputs cannot take {name!r}. Choose from: {', '.join(single)}."
                )
            self.inputs[name] = rc.Input(self.parameters.pop(name))

    def input(self, name: str, t: float) -> Any:
        variable = self._fs.component(name)
        return 1 if variable is None else variable[t] if variable.is_indexed() else variable

    def flows(self, t: float) -> dict[str, Any]:
        return self._p.arrangement.flows({name: self.input(name, t) for name in self._p.flows})

    def of_column(self, name: str, column: int) -> Any:
        own = self._fs.component(name)
        return own[column] if own is not None and own.is_indexed() else own

    def _array(self, name: str, column: int = 0) -> list[Any] | None:
        for own in map(self._fs.component, (name, f"{name}_column{column}")):
            if own is not None:
                return list(own.values())
        return None

    def streams(self) -> dict[str, Any]:
        """The options that all units share."""
        level = self._p.modifier and float(self._p.modifier["desorbent"])
        return {"components": self._p.count, "modifier": level}

    def column(self, number: int) -> dict[str, Any]:
        p, names = self._p, ("length", "area", "porosity", "dispersion", "peclet")
        options = {k: own for k in names if (own := self.of_column(k, number)) is not None}
        options["mass_transfer"] = self._array("mass_transfer", number) or p.mass_transfer
        options["isotherm"] = self._isotherm(number)
        if p.particle:
            options["particle"] = {
                "porosity": self._fs.particle_porosity,
                "radius": self._fs.radius,
                "film": self._array("film") or p.particle["film"],
                "pore_diffusion": self._array("pore_diffusion"),
                "shells": p.particle["shells"] or self._shells(),
            }
        return options | self.streams()

    def _isotherm(self, column: int) -> Any:
        p = self._p
        if p.isotherm:
            return p.isotherm[column] if isinstance(p.isotherm, list | tuple) else p.isotherm
        terms: list[Any] = []
        for number in range(len(p.sites)):
            henry, affinity = (
                self._array(_of_site(k, number), column) for k in ("henry", "affinity")
            )
            terms.append(Langmuir(henry or [], affinity) if affinity else Linear(henry or []))
        isotherm = Sites(terms) if len(terms) > 1 else terms[0]
        return (
            SolventStrength(isotherm, self._array("modifier_slope") or [])
            if p.modifier
            else isotherm
        )

    def _shells(self) -> int:
        """Gauss points crowd to the surface, so they resolve a layer of 1 / their count²."""
        p, particle = self._p, self._p.particle
        if particle["pore_diffusion"] is None:
            return 1
        henry = sum(np.max(site["henry"]) for site in p.sites)
        capacity = 1 + (1 / particle["porosity"] - 1) * henry
        periods = (
            particle["radius"] ** 2 * capacity / min(particle["pore_diffusion"]) / p.switch_time
        )
        return int(np.clip(np.ceil(2 + periods**0.25), SHELLS, _MOST_SHELLS))


def _of_site(name: str, number: int) -> str:
    return f"{name}_{number + 1}" if number else name


def labels(length: str, time: str, mass: str) -> dict[str, str]:
    """Units by the first or the last word of a name."""
    flow, concentration = f"{length}³/{time}", f"{mass}/{length}³"
    return {
        **dict.fromkeys(("Q", "flow", "throughput"), flow),
        **dict.fromkeys(("feed", "c", "concentration"), concentration),
        **dict.fromkeys(("length", "radius"), length),
        **dict.fromkeys(("dispersion", "diffusion"), f"{length}²/{time}"),
        **dict.fromkeys(("factor", "modifier", "resistance", "early"), ""),
        "area": f"{length}²",
        "volume": f"{length}³",
        "film": f"{length}/{time}",
        "affinity": f"{length}³/{mass}",
        "mass": f"1/{time}",
        "time": time,
        "rate": f"{mass}/{time}",
        "productivity": f"{mass}/({length}³ {time})",
        "use": f"{length}³/{mass}",
    }
