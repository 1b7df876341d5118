"""The Catofin bed in each of its two phases. Units are kmol, kg, m, min, kJ and °C.

The states are the bed's temperature T and its coke C, along z from 0 to 1. The gas is in
quasi-steady plug flow at a constant pressure P. With the rates r_j of `kinetics`:

    gas      dF_i/dz = W sum_j nu_ij r_j,    p_i = P F_i / sum F
    coke     dC/dt = rho (3 r3 + 2 r4 - r5)
    energy   phi W c_s dT/dt = K d²T/dz² - H dT/dz - W sum_j dH_j r_j

F_i are the molar flows, nu_ij the stoichiometric coefficients and dH_j the reaction enthalpies. W
is the mass of catalyst, rho its `density` and c_s its `heat_capacity`; phi is the `thermal_factor`.
K = phi (1 - eps) k_B A / L is the bed's conductance, for the `conductivity` k_B, and H the gas's
heat capacity flow, both in kJ/(min K). The boundary conditions are Danckwerts's.
"""

import math
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

import pyomo_rc as rc
from flowsheets.catofin.kinetics import (
    ATMOSPHERE,
    COKING,
    COMBUSTION,
    CRACKING,
    DEHYDROGENATION,
    HYDROGENATION,
    REACTION_ENTHALPIES,
    activity_profile,
    rate_constant,
)
from flowsheets.units import REQUIRED, Unit, declare_unit, unit_config

if TYPE_CHECKING:  # IDAES declares these classes at import
    Dehydrogenation: Any
    Regeneration: Any

SPECIES = ("C3H8", "C3H6", "H2", "CH4", "C2H6")
PROPANE_MASS, AIR_MASS = 44.097, 28.96  # kg/kmol
OXYGEN_IN_AIR = 0.21
_NET_REACTIONS = (DEHYDROGENATION, COKING, CRACKING)
"""The reactions that have an extent. The first is net of its reverse."""
_DEACTIVATION_DECAY = 2.4
"""The catalyst's loss of activity falls along the bed as exp(-2.4 z)."""


class _Bed(Unit):
    """What both phases share: the states, the rate constants and the energy balance."""

    CONFIG = unit_config(bed=REQUIRED, grid=REQUIRED, initial_temperature=600.0)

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
        """Return a rate constant, with the local activity and the factors of calibration."""
        p = self.config.bed
        inlet, depth = (
            param[reaction] if param.is_indexed() else param
            for param in (p.activity_inlet, p.activity_depth)
        )
        activity = (1 - p.deactivation * math.exp(-_DEACTIVATION_DECAY * z)) * activity_profile(
            z, inlet, depth
        )
        factor = p.rate_multiplier * (1 if reaction == COMBUSTION else p.kinetic_factor)
        return factor * activity * rate_constant(reaction, self.T[t, z])

    def inlet_gas(self, t: float) -> tuple[Any, Any]:
        """Return the entering gas's heat capacity flow H, and its temperature."""
        raise NotImplementedError

    def temperature(self, t: float) -> rc.AxialProfile:
        """Return the profile of T, whose `transport` is K d²T/dz² - H dT/dz."""
        p = self.config.bed
        H, T_in = self.inlet_gas(t)
        K = p.thermal_factor * p.conductivity * self.solid_area / p.length
        return self.config.grid.profile(
            lambda z: self.T[t, z], inlet=T_in, velocity=H, dispersion=K
        )

    def add_energy_balance(self) -> None:
        """Add the balance. The unit must have `heat_absorbed[t, z]`, which is sum_j dH_j r_j."""
        p, time = self.config.bed, self.flowsheet().time

        @self.Constraint(time, self.z)
        def energy_balance(b: Any, t: float, z: float) -> Any:
            accumulation = p.thermal_factor * b.mass * p.heat_capacity * b.dT_dt[t, z]
            return accumulation == b.temperature(t).transport(z) - b.mass * b.heat_absorbed[t, z]

        @self.Expression(time)
        def heat_from_gas(b: Any, t: float) -> Any:
            H, T_in = b.inlet_gas(t)
            return H * (T_in - b.temperature(t).at(1.0))


@declare_unit("Dehydrogenation")
class DehydrogenationData(_Bed):
    """The bed while propane flows through it, cools it and lays down coke.

    Three extents of reaction give all five flows. `extent[t, j, z]` has those of r1 - r2, r3 and
    r4, in kmol/min.

    Args:
        bed: A block that has the parameters of `build` as Params.
        grid: An `AxialGrid`.
        initial_temperature: That of the clean bed, in °C. The default is 600.
    """

    def inlet_gas(self, t: float) -> tuple[Any, Any]:
        p = self.config.bed
        return p.feed_flow * PROPANE_MASS * p.feed_heat_capacity, p.feed_temperature

    def flows(self, x1: Any, x3: Any, x4: Any) -> dict[str, Any]:
        """Return the molar flows by species, from the extents of r1 - r2, r3 and r4."""
        amounts = self.config.bed.feed_flow - x1 - x4, x1 - x3 - x4, x1 + 3 * x3, 2 * x4, x4
        return dict(zip(SPECIES, amounts, strict=True))

    def flows_at(self, t: float, position: float) -> dict[str, Any]:
        """Return the molar flows by species, interpolated to any position from 0 to 1."""
        return self.flows(*(self.extent_profile(t, j).at(position) for j in range(3)))

    def extent_profile(self, t: float, j: int) -> rc.AxialProfile:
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
            if _NET_REACTIONS[j] == DEHYDROGENATION:
                forward = b.k(DEHYDROGENATION, t, z) * propane
                return forward - b.k(HYDROGENATION, t, z) * propylene * hydrogen
            if _NET_REACTIONS[j] == COKING:
                return b.k(COKING, t, z) * propylene
            return b.k(CRACKING, t, z) * propane * propylene

        @self.Constraint(time, range(3), self.z)
        def gas_balance(b: Any, t: float, j: int, z: float) -> Any:
            return b.extent_profile(t, j).transport(z) + b.mass * b.rate[t, j, z] == 0

        @self.Constraint(time, self.z)
        def coke_balance(b: Any, t: float, z: float) -> Any:
            r3, r4 = b.rate[t, 1, z], b.rate[t, 2, z]
            return b.dcoke_dt[t, z] == p.density * (3 * r3 + 2 * r4)

        @self.Expression(time, self.z)
        def heat_absorbed(b: Any, t: float, z: float) -> Any:
            return sum(
                REACTION_ENTHALPIES[reaction] * b.rate[t, j, z]
                for j, reaction in enumerate(_NET_REACTIONS)
            )

        self.add_energy_balance()


@declare_unit("Regeneration")
class RegenerationData(_Bed):
    """The bed while hot air heats it and burns its coke.

    Its inputs are `air_flow[t]` in kmol/min and `air_temperature[t]` in °C.

    The oxygen front is far sharper than the grid, and a polynomial through it would go negative.
    So oxygen decays exactly across each point's share of the bed; `oxygen[t, z]` is the mole
    fraction that leaves it. That keeps it positive, and conserves it.

    Args:
        bed: A block that has the parameters of `build` as Params.
        grid: An `AxialGrid`.
        initial_temperature: That of the clean bed, in °C. The default is 600.
    """

    def inlet_gas(self, t: float) -> tuple[Any, Any]:
        H = self.air_flow[t] * AIR_MASS * self.config.bed.air_heat_capacity
        return H, self.air_temperature[t]

    def build(self) -> None:
        super().build()
        p, time, weights = self.config.bed, self.flowsheet().time, self.config.grid.weights
        self.air_flow = pyo.Var(time, bounds=(90, 120))
        self.air_temperature = pyo.Var(time, bounds=(600, 750))
        self.oxygen = pyo.Var(time, self.z, initialize=OXYGEN_IN_AIR)

        def oxygen_entering(b: Any, t: float, z: float) -> Any:
            return OXYGEN_IN_AIR if z == b.z.first() else b.oxygen[t, b.z.prev(z)]

        @self.Constraint(time, self.z)
        def gas_balance(b: Any, t: float, z: float) -> Any:
            # F dy/dz = -W k5 C P y, for the mole fraction y of oxygen and the air flow F.
            decay = (
                b.mass
                * b.k(COMBUSTION, t, z)
                * b.coke[t, z]
                * ATMOSPHERE
                * p.air_pressure
                / b.air_flow[t]
            )
            return b.oxygen[t, z] == oxygen_entering(b, t, z) * pyo.exp(-weights[z] * decay)

        @self.Expression(time, self.z)
        def rate(b: Any, t: float, z: float) -> Any:
            return (
                b.air_flow[t] * (oxygen_entering(b, t, z) - b.oxygen[t, z]) / (weights[z] * b.mass)
            )

        @self.Constraint(time, self.z)
        def coke_balance(b: Any, t: float, z: float) -> Any:
            return b.dcoke_dt[t, z] == -p.density * b.rate[t, z]

        self.heat_absorbed = pyo.Expression(
            time, self.z, rule=lambda b, t, z: REACTION_ENTHALPIES[COMBUSTION] * b.rate[t, z]
        )
        self.add_energy_balance()
