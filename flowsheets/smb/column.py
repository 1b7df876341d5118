"""A chromatographic column: flow along the bed, transport into the particles, and binding."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from idaes.core import declare_process_block_class

import pyomo_rc as rc
from flowsheets.isotherms import Linear
from flowsheets.smb.particles import shells
from flowsheets.smb.units import Vessel, species
from flowsheets.units import REQUIRED, options

if TYPE_CHECKING:  # IDAES declares this class at import
    Column: Any

Rate = Callable[..., Any]
"""Of the time, the species and the place."""
SHELLS = 3


@declare_process_block_class("Column")
class ColumnData(Vessel):
    """A chromatographic column with ports `inlet` and `outlet`.

    Options are numbers or Params in consistent units: `components` (a count), `length`, `area`,
    `porosity`, `isotherm`, `grid` (an `AxialGrid`), and as in `build`, `dispersion` or `peclet`,
    `mass_transfer` and `particle`. With a `modifier`, which is its concentration at the start, the
    streams carry it as one more species.
    """

    CONFIG = options(
        **dict.fromkeys(("components", "length", "area", "porosity", "isotherm"), REQUIRED),
        dispersion=0.0,
        **dict.fromkeys(("peclet", "mass_transfer", "particle", "modifier", "grid")),
    )

    def build(self) -> None:
        super().build()
        config, time = self.config, self.flowsheet().time
        grid = config.grid or rc.SpectralElements().grid()
        self.z = pyo.Set(initialize=grid.points)
        c = self.add_liquid("c", self.z)
        phase_ratio = (1 - config.porosity) / config.porosity
        per_flow = 1 / (config.porosity * config.area * config.length)
        dispersion = config.dispersion / config.length**2
        if config.particle is None:
            accumulation = self._add_binding("c", phase_ratio, self.z)
        else:
            accumulation = self._add_particles(phase_ratio)

        def profile(t: float, i: int) -> rc.AxialProfile:
            velocity = self.flow[t] * per_flow
            return grid.profile(
                lambda z: c[t, i, z],
                inlet=self.c_in[t, i],
                velocity=velocity,
                dispersion=dispersion if config.peclet is None else velocity / config.peclet,
            )

        @self.Constraint(time, species(self), self.z)
        def balance(b: Any, t: float, i: int, z: float) -> Any:
            return accumulation(t, i, z) == profile(t, i).transport(z)

        @self.Constraint(time, species(self))
        def outflow(b: Any, t: float, i: int) -> Any:
            return b.c_out[t, i] == profile(t, i).at(1.0)

    def _coefficients(self, given: Any, t: float) -> Any:
        """Transfer coefficients, which may be a function of the interstitial velocity."""
        if callable(given) and not hasattr(given, "is_indexed"):
            return given(self.flow[t] / (self.config.porosity * self.config.area))
        return given

    def _add_particles(self, phase_ratio: Any) -> Rate:
        particle, time = self.config.particle, self.flowsheet().time
        radius, porosity = particle["radius"], particle["porosity"]
        diffusion = particle.get("pore_diffusion")
        sphere = shells(1 if diffusion is None else particle.get("shells", SHELLS))
        layers, rate = range(len(sphere.shares)), self.add_rate("c")
        pores = self.add_liquid("c_pore", layers, self.z)
        accumulation = self._add_binding("c_pore", (1 - porosity) / porosity, layers, self.z)

        def entering(t: float, i: int, z: float) -> Any:
            surface = sum(w * pores[t, i, k, z] for k, w in enumerate(sphere.surface))
            film = self._coefficients(particle["film"], t)[i]
            return 3 * film / radius * (self.c[t, i, z] - surface)

        @self.Constraint(time, species(self), layers, self.z)
        def pore_balance(b: Any, t: float, i: int, k: int, z: float) -> Any:
            gain = sphere.surface[k] / sphere.shares[k] * entering(t, i, z) / porosity
            if diffusion is not None:
                spread = sum(w * pores[t, i, j, z] for j, w in enumerate(sphere.laplacian[k]))
                gain += diffusion[i] / radius**2 * spread
            return accumulation(t, i, k, z) == gain

        return lambda t, i, z: rate[t, i, z] + phase_ratio * entering(t, i, z)

    def _add_binding(self, name: str, solid: Any, *places: Any) -> Rate:
        """Gives the accumulation in a liquid, and in the `solid` that each volume of it touches."""
        config, time, c = self.config, self.flowsheet().time, self.component(name)
        components, isotherm = range(config.components), config.isotherm
        if config.mass_transfer is None and isinstance(isotherm, Linear):
            rate = self.add_rate(name)
            henry = [*isotherm.henry, 0.0]
            return lambda t, i, *at: (1 + solid * henry[i]) * rate[t, i, *at]
        equilibrium = self._add_equilibrium(c, places)

        def bound(loading: Rate, t: float, i: int, *at: Any) -> Any:
            """A modifier does not bind, but it may be displaced."""
            if i in components:
                return loading(t, i, *at)
            charges = enumerate(getattr(isotherm, "charge", ()))
            return -sum(charge * loading(t, j, *at) for j, charge in charges)

        if config.mass_transfer is None:
            # Integrate the conserved quantity, so that collocation conserves it too.
            everywhere = time, species(self), *places
            self.total = pyo.Var(*everywhere, initialize=lambda _, *at: c[at].value)
            rate = self.add_rate("total")

            @self.Constraint(*everywhere)
            def holdup(b: Any, *at: Any) -> Any:
                return b.total[at] == c[at] + solid * bound(equilibrium, *at)

            return lambda *at: rate[at]
        self.q = pyo.Var(time, components, *places, initialize=0.0)
        uptake_rate, rate = self.add_rate("q"), self.add_rate(name)

        @self.Constraint(time, components, *places)
        def uptake(b: Any, t: float, i: int, *at: Any) -> Any:
            coefficient = self._coefficients(config.mass_transfer, t)[i]
            return uptake_rate[t, i, *at] == coefficient * (equilibrium(t, i, *at) - b.q[t, i, *at])

        return lambda *at: rate[at] + solid * bound(lambda *own: uptake_rate[own], *at)

    def _add_equilibrium(self, c: Any, places: tuple[Any, ...]) -> Rate:
        count, isotherm = self.config.components, self.config.isotherm

        def liquid(t: float, *at: Any) -> tuple[list[Any], list[Any]]:
            values = [c[t, j, *at] for j in species(self)]
            return values[:count], values[count:]

        if not hasattr(isotherm, "residuals"):

            def loading(t: float, i: int, *at: Any) -> Any:
                own, modifier = liquid(t, *at)
                return isotherm(own, *modifier)[i]

            return loading
        everywhere = self.flowsheet().time, range(count), *places
        q = self.q_equilibrium = pyo.Var(*everywhere, initialize=0.0)

        @self.Constraint(*everywhere)
        def binding(b: Any, t: float, i: int, *at: Any) -> Any:
            own, modifier = liquid(t, *at)
            return isotherm.residuals(own, [q[t, j, *at] for j in range(count)], *modifier)[i] == 0

        return lambda *at: q[at]
