"""The Catofin bed in each of its two phases. Temperatures are in °C."""

import math
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from idaes.core import declare_process_block_class
from pyomo.dae import DerivativeVar

import pyomo_rc as rc
from flowsheets.catofin.kinetics import ATMOSPHERE, HEATS, activity_profile, rate_constant
from flowsheets.units import REQUIRED, Unit, options

if TYPE_CHECKING:  # IDAES declares these classes at import
    Dehydrogenation: Any
    Regeneration: Any

SPECIES = ("C3H8", "C3H6", "H2", "CH4", "C2H6")
PROPANE_MASS, AIR_MASS, OXYGEN_IN_AIR = 44.097, 28.96, 0.21


class _Bed(Unit):
    """Options: `bed`, a block with the parameters of `build` as Params, and `grid`."""

    CONFIG = options(bed=REQUIRED, grid=REQUIRED, initial_temperature=600.0)

    def build(self) -> None:
        super().build()
        p, time = self.config.bed, self.flowsheet().time
        self.z = pyo.Set(initialize=self.config.grid.points)
        self.T = pyo.Var(time, self.z, initialize=self.config.initial_temperature)
        self.coke = pyo.Var(time, self.z, initialize=0.0)
        self.dT_dt = DerivativeVar(self.T, wrt=time)
        self.dcoke_dt = DerivativeVar(self.coke, wrt=time)
        self.solid_area = pyo.Expression(expr=(1 - p.porosity) * math.pi * p.diameter**2 / 4)
        self.mass = pyo.Expression(expr=p.density * self.solid_area * p.length)

        @self.Expression(time)
        def total_coke(b: Any, t: float) -> Any:
            weights = b.config.grid.weights
            return b.mass / p.density * sum(weights[z] * b.coke[t, z] for z in b.z)

    def k(self, reaction: int, t: float, z: float) -> Any:
        p = self.config.bed
        inlet, depth = (
            v[reaction] if v.is_indexed() else v for v in (p.activity_inlet, p.activity_depth)
        )
        activity = (1 - p.deactivation * math.exp(-2.4 * z)) * activity_profile(z, inlet, depth)
        factor = p.rate_multiplier * (p.kinetic_factor if reaction < 4 else 1)
        return factor * activity * rate_constant(reaction, self.T[t, z])

    def gas(self, t: float) -> tuple[Any, Any]:
        """The heat-capacity flow and the temperature of the entering gas."""
        raise NotImplementedError

    def temperature(self, t: float) -> rc.AxialProfile:
        p, (heat_flow, inlet) = self.config.bed, self.gas(t)
        conduction = p.thermal_factor * p.conductivity * self.solid_area / p.length
        return self.config.grid.profile(
            lambda z: self.T[t, z], inlet=inlet, velocity=heat_flow, dispersion=conduction
        )

    def add_energy_balance(self) -> None:
        """Needs `heat_absorbed[t, z]`, per kg of catalyst."""
        p, time = self.config.bed, self.flowsheet().time

        @self.Constraint(time, self.z)
        def energy_balance(b: Any, t: float, z: float) -> Any:
            stored = p.thermal_factor * b.mass * p.heat_capacity * b.dT_dt[t, z]
            return stored == b.temperature(t).transport(z) - b.mass * b.heat_absorbed[t, z]

        @self.Expression(time)
        def heat_from_gas(b: Any, t: float) -> Any:
            heat_flow, inlet = b.gas(t)
            return heat_flow * (inlet - b.temperature(t).at(1.0))


@declare_process_block_class("Dehydrogenation")
class DehydrogenationData(_Bed):
    """Propane flows through the bed. `extent[t, j, z]` follows r1 - r2, r3 and r4, in kmol/min."""

    def gas(self, t: float) -> tuple[Any, Any]:
        p = self.config.bed
        return p.feed_flow * PROPANE_MASS * p.feed_heat_capacity, p.feed_temperature

    def flows(self, x1: Any, x3: Any, x4: Any) -> dict[str, Any]:
        amounts = self.config.bed.feed_flow - x1 - x4, x1 - x3 - x4, x1 + 3 * x3, 2 * x4, x4
        return dict(zip(SPECIES, amounts, strict=True))

    def flows_at(self, t: float, position: float) -> dict[str, Any]:
        return self.flows(*(self._extent(t, j).at(position) for j in range(3)))

    def _extent(self, t: float, j: int) -> rc.AxialProfile:
        return self.config.grid.profile(lambda z: self.extent[t, j, z], inlet=0.0, velocity=1.0)

    def build(self) -> None:
        super().build()
        p, time = self.config.bed, self.flowsheet().time
        self.extent = pyo.Var(time, range(3), self.z, initialize=0.0)

        @self.Expression(time, SPECIES[:3], self.z)
        def pressure(b: Any, t: float, species: str, z: float) -> Any:
            flows = b.flows(*(b.extent[t, j, z] for j in range(3)))
            return ATMOSPHERE * p.feed_pressure * flows[species] / sum(flows.values())

        @self.Expression(time, range(3), self.z)
        def rate(b: Any, t: float, j: int, z: float) -> Any:
            propane, propylene, hydrogen = (b.pressure[t, species, z] for species in SPECIES[:3])
            if j == 0:
                return b.k(0, t, z) * propane - b.k(1, t, z) * propylene * hydrogen
            return b.k(2, t, z) * propylene if j == 1 else b.k(3, t, z) * propane * propylene

        @self.Constraint(time, range(3), self.z)
        def gas_balance(b: Any, t: float, j: int, z: float) -> Any:
            return b._extent(t, j).transport(z) + b.mass * b.rate[t, j, z] == 0

        @self.Constraint(time, self.z)
        def coke_balance(b: Any, t: float, z: float) -> Any:
            return b.dcoke_dt[t, z] == p.density * (3 * b.rate[t, 1, z] + 2 * b.rate[t, 2, z])

        @self.Expression(time, self.z)
        def heat_absorbed(b: Any, t: float, z: float) -> Any:
            return sum(HEATS[reaction] * b.rate[t, j, z] for j, reaction in enumerate((0, 2, 3)))

        self.add_energy_balance()


@declare_process_block_class("Regeneration")
class RegenerationData(_Bed):
    """Air (`air_flow[t]`, `air_temperature[t]`) heats the bed and burns its coke.

    The oxygen front is far sharper than the grid, and a polynomial through it would go negative.
    So oxygen decays exactly across each point's share of the bed; `oxygen[t, z]` is the mole
    fraction that leaves it. That keeps it positive, and conserves it.
    """

    def gas(self, t: float) -> tuple[Any, Any]:
        heat_flow = self.air_flow[t] * AIR_MASS * self.config.bed.air_heat_capacity
        return heat_flow, self.air_temperature[t]

    def build(self) -> None:
        super().build()
        p, time, weights = self.config.bed, self.flowsheet().time, self.config.grid.weights
        self.air_flow = pyo.Var(time, bounds=(90, 120))
        self.air_temperature = pyo.Var(time, bounds=(600, 750))
        self.oxygen = pyo.Var(time, self.z, initialize=OXYGEN_IN_AIR)

        def entering(b: Any, t: float, z: float) -> Any:
            return OXYGEN_IN_AIR if z == b.z.first() else b.oxygen[t, b.z.prev(z)]

        @self.Constraint(time, self.z)
        def gas_balance(b: Any, t: float, z: float) -> Any:
            decay = (
                b.mass * b.k(4, t, z) * b.coke[t, z] * ATMOSPHERE * p.air_pressure / b.air_flow[t]
            )
            return b.oxygen[t, z] == entering(b, t, z) * pyo.exp(-weights[z] * decay)

        @self.Expression(time, self.z)
        def rate(b: Any, t: float, z: float) -> Any:
            return b.air_flow[t] * (entering(b, t, z) - b.oxygen[t, z]) / (weights[z] * b.mass)

        @self.Constraint(time, self.z)
        def coke_balance(b: Any, t: float, z: float) -> Any:
            return b.dcoke_dt[t, z] == -p.density * b.rate[t, z]

        self.heat_absorbed = pyo.Expression(
            time, self.z, rule=lambda b, t, z: HEATS[4] * b.rate[t, z]
        )
        self.add_energy_balance()
