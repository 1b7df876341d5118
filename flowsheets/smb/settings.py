"""The inputs and parameters of an SMB, as Pyomo components, and the units' options in them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.isotherms import Langmuir, Linear
from flowsheets.smb.column import DEFAULT_SHELLS
from flowsheets.smb.isotherms import ImplicitIsotherm, Isotherm, MultiSite, SolventStrength
from flowsheets.smb.specification import Particle, Specification
from flowsheets.units import add_parameters, finite_array, with_defaults

_MAX_SHELLS = 10
"""The most radial points that a particle gets unless the user asks for more."""
_NOT_NEGATIVE, _POSITIVE = pyo.NonNegativeReals, pyo.PositiveReals


class Settings:
    """Adds an SMB's parameters and inputs to the flowsheet `fs`, and hands them to its units.

    A value for each column is one array parameter, such as `porosity[2]`. Where each column has a
    value for each component, each column has an array, such as `henry_column2`.

    Attributes:
        parameters: The Pyomo Params, by name.
        inputs: The inputs by name, once `add_inputs` has been called.
        columns_differ: If so, only a whole rotation of the ports repeats.
    """

    def __init__(self, fs: Any, spec: Specification) -> None:
        self._fs = fs
        self._spec = spec
        self.parameters: dict[str, Any] = {}
        self.inputs: dict[str, rc.Input] = {}
        self.columns_differ = isinstance(spec.isotherm, list)
        self._add_by_column(_POSITIVE, length=spec.length, area=spec.area)
        self._add(_POSITIVE, switch_time=spec.switch_time, max_flow=spec.max_flow)
        self._add_by_column(pyo.PercentFraction, porosity=spec.porosity)
        if spec.peclet is None:
            self._add_by_column(_NOT_NEGATIVE, dispersion=spec.dispersion)
        for number, site in enumerate(spec.sites):
            self._add_by_species(_NOT_NEGATIVE, **{_of_site("henry", number): site.henry})
            is_anti_langmuir = site.affinity is not None and np.min(site.affinity) < 0
            domain = pyo.Reals if is_anti_langmuir else _NOT_NEGATIVE
            self._add_by_species(domain, **{_of_site("affinity", number): site.affinity})
        self._add_by_species(_NOT_NEGATIVE, mass_transfer=spec.mass_transfer, feed=spec.feed)
        self._add(_NOT_NEGATIVE, min_flow=spec.min_flow)
        self._add_by_column(_POSITIVE, peclet=spec.peclet, flow_resistance=spec.flow_resistance)
        for port, lead in spec.early.items():
            self._add(pyo.PercentFraction, **{f"early_{port}": lead})
        if dead := spec.dead_volume:
            self._add_by_column(_NOT_NEGATIVE, dead_volume=dead.volume)
            self._add(_POSITIVE, dead_volume_peclet=dead.peclet)
        if recycle := spec.recycle_volume:
            self._add(
                _POSITIVE, recycle_volume=recycle.volume, recycle_volume_peclet=recycle.peclet
            )
        if particle := spec.particle:
            self._add(_POSITIVE, particle_porosity=particle.porosity, radius=particle.radius)
            self._add_by_species(
                _POSITIVE, film=particle.film, pore_diffusion=particle.pore_diffusion
            )
        if modifier := spec.modifier:
            self._add(
                _NOT_NEGATIVE, desorbent_modifier=modifier.desorbent, feed_modifier=modifier.feed
            )
            self._add_by_species(pyo.Reals, modifier_slope=modifier.slope)

    def _add(self, domain: Any, **values: object) -> None:
        """Add single numbers. Like the next two methods, it skips what is None."""
        self.parameters |= add_parameters(self._fs, values, domain)

    def _add_by_column(self, domain: Any, **values: Any) -> None:
        """Add values that are one number, or one for each column."""
        self.columns_differ |= any(np.ndim(value) for value in values.values())
        self.parameters |= add_parameters(self._fs, values, domain, indexable=list(values))

    def _add_by_species(self, domain: Any, **values: Any) -> None:
        """Add arrays by species, or a row of those for each column. A function is no parameter."""
        for name, value in values.items():
            if callable(value):
                continue
            arrays = {name: value}
            if np.ndim(value) == 2:
                arrays = {f"{name}_column{k}": row for k, row in enumerate(value)}
                self.columns_differ = True
            self.parameters |= add_parameters(self._fs, arrays, domain, indexable=list(arrays))

    def add_inputs(self, time_indexed: bool) -> None:
        """Add the inputs. If not `time_indexed`, they hold through all steps and have no blocks."""
        spec, fs = self._spec, self._fs
        values = dict(spec.flows)
        blocks = spec.blocks
        if not isinstance(blocks, Mapping):
            blocks = dict.fromkeys({"Q_I", "Q_II"} & values.keys(), blocks)
        blocks = with_defaults(dict.fromkeys((*values, "feed_factor"), 1), blocks)
        if spec.feed_factor is not None or blocks["feed_factor"] != 1:
            values["feed_factor"] = 1.0 if spec.feed_factor is None else spec.feed_factor
        for name, value in values.items():
            count = finite_array(name, value).size if blocks[name] == 1 else blocks[name]
            if count != 1 and not time_indexed:
                raise rc.ModelError(f"{name} cannot have blocks with VariCol or unequal columns.")
            sets = [fs.time] if time_indexed else []
            fs.add_component(name, pyo.Var(*sets, bounds=(0, None)))
            self.inputs[name] = rc.Input(fs.component(name), blocks=count, value=value)
        scalars = [name for name, param in self.parameters.items() if not param.is_indexed()]
        for name in [spec.as_inputs] if isinstance(spec.as_inputs, str) else spec.as_inputs:
            if name not in scalars:
                raise rc.ModelError(
                    f"as_inputs cannot take {name!r}. Choose from: {', '.join(scalars)}."
                )
            self.inputs[name] = rc.Input(self.parameters.pop(name))

    def _input_at(self, name: str, t: float) -> Any:
        variable = self._fs.component(name)
        return variable[t] if variable.is_indexed() else variable

    def flows(self, t: float) -> dict[str, Any]:
        """Return the flows of all zones and ports at time t, as expressions in the inputs."""
        inputs = {name: self._input_at(name, t) for name in self._spec.flows}
        return self._spec.arrangement.all_flows(inputs)

    def supply_concentration(self, kind: str | None, t: float, i: int) -> Any:
        """Return the concentration of species i in the "feed" or in the "desorbent"."""
        if i == self._spec.component_count:
            return self._fs.component(f"{kind}_modifier")
        if kind != "feed":
            return 0
        factor = self._input_at("feed_factor", t) if "feed_factor" in self.inputs else 1
        return factor * self._fs.feed[i]

    def get(self, name: str, column: int = 0) -> Any:
        """Return a parameter's Param for one column, or None if the plant has no such parameter."""
        param = self._fs.component(name)
        return param[column] if param is not None and param.is_indexed() else param

    def _by_species(self, name: str, column: int = 0) -> list[Any]:
        """Return a column's Params by species. The list is empty if there is no such parameter."""
        for param in map(self._fs.component, (name, f"{name}_column{column}")):
            if param is not None:
                return list(param.values())
        return []

    def stream_options(self) -> dict[str, float | None]:
        """Return the options that all units share. They start full of desorbent."""
        modifier = self._spec.modifier
        initial = None if modifier is None else float(modifier.desorbent)
        return {"components": self._spec.component_count, "modifier": initial}

    def column_options(self, column: int) -> dict[str, object]:
        """Return the options of the `Column` of this number, but for its grid."""
        spec = self._spec
        options: dict[str, object] = {
            name: param
            for name in ("length", "area", "porosity", "dispersion", "peclet")
            if (param := self.get(name, column)) is not None
        }
        options["mass_transfer"] = self._by_species("mass_transfer", column) or spec.mass_transfer
        options["isotherm"] = self._isotherm(column)
        if spec.particle:
            options["particle"] = {
                "porosity": self._fs.particle_porosity,
                "radius": self._fs.radius,
                "film": self._by_species("film") or spec.particle.film,
                "pore_diffusion": self._by_species("pore_diffusion") or None,
                "shells": spec.particle.shells or self._default_shells(spec.particle),
            }
        return {**options, **self.stream_options()}

    def _isotherm(self, column: int) -> Isotherm | ImplicitIsotherm:
        spec = self._spec
        if spec.isotherm is not None:
            return spec.isotherm[column] if isinstance(spec.isotherm, list) else spec.isotherm
        sites: list[Isotherm] = []
        for number in range(len(spec.sites)):
            henry = self._by_species(_of_site("henry", number), column)
            affinity = self._by_species(_of_site("affinity", number), column)
            sites.append(Langmuir(henry, affinity) if affinity else Linear(henry))
        isotherm = MultiSite(sites) if len(sites) > 1 else sites[0]
        if spec.modifier:
            return SolventStrength(isotherm, self._by_species("modifier_slope"))
        return isotherm

    def _default_shells(self, particle: Particle) -> int:
        """Choose enough radial points for the depth to which a solute diffuses in one period.

        That depth is R / sqrt(tau), with tau the diffusion time in periods. n Gauss points crowd
        towards the surface and resolve a depth of R / n², so n grows as tau^(1/4).
        """
        if particle.pore_diffusion is None:
            return 1
        henry = sum(np.max(site.henry) for site in self._spec.sites)
        retardation = 1 + (1 / particle.porosity - 1) * henry
        diffusion_time = particle.radius**2 * retardation / min(particle.pore_diffusion)
        tau = diffusion_time / self._spec.switch_time
        return int(np.clip(np.ceil(2 + tau**0.25), DEFAULT_SHELLS, _MAX_SHELLS))


def _of_site(name: str, number: int) -> str:
    """Name a site's parameter: `henry` for the first site, `henry_2` for the second, and so on."""
    return f"{name}_{number + 1}" if number else name


def unit_labels(names: Sequence[str], length: str, time: str, mass: str) -> dict[str, str]:
    """Label inputs, parameters and outputs with units, by the last or else the first word."""
    by_word = {
        **dict.fromkeys(("Q", "flow", "throughput"), f"{length}³/{time}"),
        **dict.fromkeys(("feed", "c", "concentration"), f"{mass}/{length}³"),
        **dict.fromkeys(("length", "radius"), length),
        **dict.fromkeys(("dispersion", "diffusion"), f"{length}²/{time}"),
        **dict.fromkeys(("factor", "modifier", "resistance", "early"), ""),
        "area": f"{length}²",
        "volume": f"{length}³",
        "film": f"{length}/{time}",
        "affinity": f"{length}³/{mass}",
        "mass": f"1/{time}",  # mass_transfer
        "time": time,
        "rate": f"{mass}/{time}",  # feed_rate
        "productivity": f"{mass}/({length}³ {time})",
        "use": f"{length}³/{mass}",  # desorbent_use
    }
    labels = {}
    for name in names:
        words = name.split("_")
        is_fraction = {"purity", "recovery", "early"} & set(words)
        if not is_fraction and (label := by_word.get(words[-1], by_word.get(words[0]))):
            labels[name] = label
    return labels
