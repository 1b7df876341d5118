"""A chromatographic column: flow along the bed, transport into the particles, and binding.

For each component, with the concentration c in the liquid and the loading q of the solid:

    dc/dt + F dq/dt + v dc/dz = D d²c/dz²
    q = q*(c)                 at equilibrium, or else
    dq/dt = k (q*(c) - q)     with `mass_transfer`, k

F = (1 - eps) / eps is the phase ratio for the `porosity` eps, v = Q / (eps A) the interstitial
velocity for the flow Q and the `area` A, and D the `dispersion`. With a `particle`, the solid binds
from the liquid in its pores, c_p. That has the porosity eps_p, the radius R, the film coefficient
k_f and the pore diffusivity D_p:

    dc/dt + F 3 k_f / R (c - c_p(R)) + v dc/dz = D d²c/dz²
    dc_p/dt + (1 - eps_p) / eps_p dq/dt = D_p / r² d/dr (r² dc_p/dr)
    eps_p D_p dc_p/dr = k_f (c - c_p)     at r = R

Any consistent units work. The grid's coordinate is z / L, from 0 to 1.
"""

from collections.abc import Callable, Sized
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo

import pyomo_rc as rc
from flowsheets.isotherms import Linear
from flowsheets.smb.particles import shells
from flowsheets.smb.units import Vessel, species
from flowsheets.units import REQUIRED, declare_unit, unit_config

if TYPE_CHECKING:  # IDAES declares this class at import
    Column: Any

Rule = Callable[..., Any]
"""Gives a Pyomo expression from the time, the species and the position's indices."""
DEFAULT_SHELLS = 3


@declare_unit("Column")
class ColumnData(Vessel):
    """A chromatographic column with ports `inlet` and `outlet`.

    Its options are numbers or Params, in any consistent units.

    Args:
        components: The number of solutes.
        length: That of the packing.
        area: The cross section of the empty column.
        porosity: The fraction of its volume that lies between the particles.
        isotherm: A function from the list of concentrations (and the modifier) to that of loadings,
            such as `Linear` or `Langmuir`; or a `StericMassAction`.
        dispersion: The axial dispersion coefficient. The default is 0.
        peclet: v L / D, instead of that, so that the dispersion follows the flow.
        mass_transfer: For each component, the coefficient of the linear driving force; or a
            function that gives them from the velocity. By default binding is at equilibrium.
        particle: A dict that gives the particles pores, as in `build`.
        modifier: If given, the streams carry a modifier as one more species. This is its
            concentration in the column at the start.
        grid: An `AxialGrid`. The default is that of `SpectralElements()`.
    """

    CONFIG = unit_config(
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
        # The grid is 1 long, so it takes v / L and D / L².
        velocity_per_flow = 1 / (config.porosity * config.area * config.length)
        dispersion = config.dispersion / config.length**2
        if config.particle is None:
            accumulation = self._add_binding("c", phase_ratio, self.z)
        else:
            accumulation = self._add_particles(phase_ratio)

        def profile(t: float, i: int) -> rc.AxialProfile:
            velocity = self.flow[t] * velocity_per_flow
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

    def _transfer_coefficients(self, option: Any, t: float) -> Any:
        """Return coefficients by species, from an option that may be a function of the velocity."""
        is_pyomo_component = hasattr(option, "is_indexed")  # those are callable too
        if callable(option) and not is_pyomo_component:
            return option(self.flow[t] / (self.config.porosity * self.config.area))
        return option

    def _add_particles(self, phase_ratio: Any) -> Rule:
        """Add the balance of the pores. Return the rule for dc/dt plus what enters them."""
        particle, time = self.config.particle, self.flowsheet().time
        radius, eps_p = particle["radius"], particle["porosity"]
        D_p = particle.get("pore_diffusion")
        sphere = shells(1 if D_p is None else particle.get("shells", DEFAULT_SHELLS))
        radial_points = range(len(sphere.volume_fractions))
        dc_dt = self.add_derivative("c")
        c_p = self.add_liquid("c_pore", radial_points, self.z)
        accumulation = self._add_binding("c_pore", (1 - eps_p) / eps_p, radial_points, self.z)

        def film_transfer(t: float, i: int, z: float) -> Any:
            """Return what crosses the film, per volume of particle."""
            at_surface = sum(w * c_p[t, i, k, z] for k, w in enumerate(sphere.surface_weights))
            k_f = self._transfer_coefficients(particle["film"], t)[i]
            return 3 * k_f / radius * (self.c[t, i, z] - at_surface)

        @self.Constraint(time, species(self), radial_points, self.z)
        def pore_balance(b: Any, t: float, i: int, k: int, z: float) -> Any:
            weight = sphere.surface_weights[k] / sphere.volume_fractions[k]
            inflow = weight * film_transfer(t, i, z) / eps_p
            if D_p is not None:
                laplacian = sum(w * c_p[t, i, j, z] for j, w in enumerate(sphere.laplacian[k]))
                inflow += D_p[i] / radius**2 * laplacian
            return accumulation(t, i, k, z) == inflow

        return lambda t, i, z: dc_dt[t, i, z] + phase_ratio * film_transfer(t, i, z)

    def _add_binding(self, liquid: str, phase_ratio: Any, *positions: Any) -> Rule:
        """Add the binding from the named liquid. Return the rule for dc/dt + F dq/dt.

        `positions` are the sets that index that liquid after the time and the species.
        """
        config, time, c = self.config, self.flowsheet().time, self.component(liquid)
        components, isotherm = range(config.components), config.isotherm
        if isinstance(isotherm, Linear):
            self._check_count(len(isotherm.henry), "Henry constants")
        # A subclass may have another law, so only `Linear` itself takes the short cut.
        if config.mass_transfer is None and type(isotherm) is Linear:
            dc_dt = self.add_derivative(liquid)
            henry = [*isotherm.henry, 0.0]  # the last is the modifier's
            return lambda t, i, *at: (1 + phase_ratio * henry[i]) * dc_dt[t, i, *at]
        equilibrium = self._add_equilibrium(c, positions)

        def on_solid(loading: Rule, t: float, i: int, *at: float) -> Any:
            """Extend a loading, or its rate, to the modifier, which only ion exchange displaces."""
            if i in components:
                return loading(t, i, *at)
            charges = enumerate(getattr(isotherm, "charge", ()))
            return -sum(charge * loading(t, j, *at) for j, charge in charges)

        if config.mass_transfer is None:
            # Integrate the conserved quantity c + F q*, so that collocation conserves it too.
            sets = time, species(self), *positions
            self.total = pyo.Var(*sets, initialize=lambda _, *index: c[index].value)
            dtotal_dt = self.add_derivative("total")

            @self.Constraint(*sets)
            def holdup(b: Any, *index: Any) -> Any:
                return b.total[index] == c[index] + phase_ratio * on_solid(equilibrium, *index)

            return lambda *index: dtotal_dt[index]
        self.q = pyo.Var(time, components, *positions, initialize=0.0)
        dq_dt, dc_dt = self.add_derivative("q"), self.add_derivative(liquid)

        @self.Constraint(time, components, *positions)
        def uptake(b: Any, t: float, i: int, *at: float) -> Any:
            k = self._transfer_coefficients(config.mass_transfer, t)[i]
            return dq_dt[t, i, *at] == k * (equilibrium(t, i, *at) - b.q[t, i, *at])

        def uptake_rate(*index: float) -> Any:
            return dq_dt[index]

        return lambda *index: dc_dt[index] + phase_ratio * on_solid(uptake_rate, *index)

    def _check_count(self, count: int, what: str) -> None:
        """Check that the isotherm covers each component. It may cover the modifier too."""
        if not self.config.components <= count <= len(species(self)):
            raise rc.ModelError(
                f"The isotherm must give a list of {self.config.components} {what}, one for each "
                f"component, not {count}."
            )

    def _add_equilibrium(self, c: Any, positions: tuple[Any, ...]) -> Rule:
        """Return the rule for q*. An implicit isotherm gets a variable and equations for it."""
        count, isotherm = self.config.components, self.config.isotherm

        def concentrations(t: float, *at: float) -> tuple[list[Any], list[Any]]:
            """Return those of the solutes, and a list with the modifier's if there is one."""
            values = [c[t, j, *at] for j in species(self)]
            return values[:count], values[count:]

        if not hasattr(isotherm, "residuals"):

            def loading(t: float, i: int, *at: float) -> Any:
                solutes, modifier = concentrations(t, *at)
                loadings = isotherm(solutes, *modifier)
                self._check_count(len(loadings) if isinstance(loadings, Sized) else 1, "loadings")
                return loadings[i]

            return loading
        sets = self.flowsheet().time, range(count), *positions
        q = self.q_equilibrium = pyo.Var(*sets, initialize=0.0)

        @self.Constraint(*sets)
        def binding(b: Any, t: float, i: int, *at: float) -> Any:
            solutes, modifier = concentrations(t, *at)
            loadings = [q[t, j, *at] for j in range(count)]
            return isotherm.residuals(solutes, loadings, *modifier)[i] == 0

        return lambda *index: q[index]
