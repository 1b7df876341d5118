"""The fluxes of gas and heat through the faces of a bed's cells, at one instant. All is in SI.

With the total concentration c, the mole fractions y_i, the superficial velocity u and the
superficial molar flux N = c u:

    N_i = N y_i - eps D c dy_i/dz                    gas i, in mol/(m² s)
    cp_g N T - K dT/dz                               heat, in W/m²
    -dP/dz = 150 mu (1 - eps)² u / (eps³ d_p²) + 1.75 rho (1 - eps) u |u| / (eps³ d_p)

eps is the voidage, D the dispersion, K the conductivity, d_p the particles' diameter, and mu and
rho the gas's viscosity and density. The last line is Ergun's equation; Darcy's law drops its second
term. The faces' values of y_i and T come from the upwind side, through the grid's slope limiter.

Cell k lies between the faces k and k + 1. The balances and the outputs share these expressions,
through `fluxes_at`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from flowsheets.psa.bed import Wall, carrier_gas, cross_section
from flowsheets.psa.settings import Gas, R, Value
from flowsheets.psa.state import BOTTOM, TOP, BedState, DiscretizedBed

_ERGUN_VISCOUS, _ERGUN_INERTIAL = 150, 1.75
_TEMPERATURE_SMOOTHING = 0.01
"""In K. The slope limiter fades out below this difference between cells."""


@dataclass(frozen=True)
class Boundary:
    """The boundary condition at an open end: a `velocity`, an `inflow`, or else just a `pressure`.

    Attributes:
        pressure: In Pa. With an inflow, it is the pressure beyond the valve.
        velocity: The interstitial velocity into the bed, in m/s.
        inflow: The molar flow into the bed, in mol/s.
        composition: The mole fractions of gas that enters. None stands for the end cell's.
        temperature: That of gas that enters, in K. None stands for the end cell's.
    """

    pressure: Any = None
    velocity: Any = None
    inflow: Any = None
    composition: Mapping[Gas, Any] | None = None
    temperature: Any = None


BoundaryRule = Callable[[Any, float], Mapping[int, Boundary]]
"""Gives the conditions at the open ends, from a bed's block and a time."""


class EndConditions(NamedTuple):
    """The pressure (Pa) and temperature (K) just outside an open end, and the flux N inwards."""

    pressure: Any
    temperature: Any
    inward_flux: Any


def _inward_sign(end: int) -> int:
    """Return 1 at the bottom, where a flux towards the top enters the bed, and -1 at the top."""
    return 1 if end == BOTTOM else -1


class BedFluxes(BedState):
    """Extends the state of a bed by its fluxes. Each list of expressions is built once.

    Attributes:
        widths: The length of each cell, in m.
        total_concentrations: c in each cell, in mol/m³.
        pressures: P = c R T in each cell, in Pa.
    """

    def __init__(self, context: "BedContext", block: Any, t: float) -> None:
        super().__init__(context.column, block, t)
        self._context = context
        self._block = block
        self._t = t
        self.widths = self._widths
        self.total_concentrations = self._total_concentrations
        self.pressures = self._pressures

    @functools.cached_property
    def _boundaries(self) -> Mapping[int, Boundary]:
        return self._context.boundary_rule(self._block, self._t)

    @functools.cached_property
    def _ergun_coefficients(self) -> list[tuple[Any, Any]]:
        """For each layer, a and b of -dP/dz = a u + b rho u |u|."""
        coefficients = []
        for layer in self._bed.layers:
            eps, d_p = self(layer.voidage), self(layer.particle_diameter)
            packing = (1 - eps) / (eps**3 * d_p)
            viscous = _ERGUN_VISCOUS * self(self._bed.viscosity) * packing * (1 - eps) / d_p
            coefficients.append((viscous, _ERGUN_INERTIAL * packing))
        return coefficients

    def _resistance(self, left: int, right: int) -> tuple[Any, Any]:
        """Return A and B of the pressure drop A u + B u |u| between the centres of two cells.

        If the two are the same cell, the drop is that over half of it. B is None by Darcy's law.
        """
        viscous, inertial = 0, 0
        for k in {left, right}:
            a, b = self._ergun_coefficients[self._column.layer_numbers[k]]
            viscous += self.widths[k] / 2 * a
            if isinstance(molar_masses := self._bed.gases, Mapping):
                rho = sum(self(molar_masses[gas]) * c_i for gas, c_i in self.cells[k].c.items())
                inertial += self.widths[k] / 2 * b * rho
        return viscous, inertial if self._bed.pressure_drop == "ergun" else None

    def _half_cell_drop(self, k: int, u: Any) -> Any:
        """Return the pressure drop over half of cell k, at the superficial velocity u."""
        A, B = self._resistance(k, k)
        return u * (A if B is None else A + B * abs(u))

    def _velocity(self, left: int, right: int, drop: Any) -> Any:
        """Solve drop = A u + B u |u| for u, in a form that stays accurate as B goes to 0."""
        A, B = self._resistance(left, right)
        return drop / A if B is None else 2 * drop / (A + (A**2 + 4 * B * abs(drop)) ** 0.5)

    @functools.cached_property
    def end_conditions(self) -> dict[int, EndConditions]:
        """For each open end, its boundary condition completed by the law of the pressure drop."""
        conditions = {}
        for end, boundary in self._boundaries.items():
            k = end * (len(self.cells) - 1)
            inside, outside = self.pressures[k], boundary.pressure
            T = self.cells[k].T if boundary.temperature is None else boundary.temperature
            if boundary.inflow is not None:
                flux = boundary.inflow / cross_section(self._bed, self)
                if outside is None:
                    outside = inside + self._half_cell_drop(k, flux * R * T / inside)
            else:
                if boundary.velocity is None:
                    u = self._velocity(k, k, outside - inside)
                else:
                    u = boundary.velocity * self(self._column.layer(k).voidage)
                    outside = inside + self._half_cell_drop(k, u)
                flux = u * outside / (R * T)
            conditions[end] = EndConditions(outside, T, flux)
        return conditions

    def pressure_driven_flux(self, face: int) -> Any:
        """Return N at an open face, as the pressures or the boundary condition there demand it."""
        if face in (0, len(self.cells)):
            end = BOTTOM if face == 0 else TOP
            return _inward_sign(end) * self.end_conditions[end].inward_flux
        u = self._velocity(face - 1, face, self.pressures[face - 1] - self.pressures[face])
        c = (self.total_concentrations[face - 1] + self.total_concentrations[face]) / 2
        return c * u

    @functools.cached_property
    def total_fluxes(self) -> list[Any]:
        """The variable N at each face, towards the top. It is 0 at a closed end."""
        block = self._block
        return [
            block.N[self._t, z] if z in block.open_faces else 0 for z in self._column.grid.faces
        ]

    def _convective_and_dispersive(
        self,
        values: Sequence[Any],
        entering: Sequence[Any],
        diffusivities: Sequence[Any] | None,
        smoothing: Any,
    ) -> list[Any]:
        """Return the flux N x - Gamma dx/dz at each face.

        Args:
            values: x in each cell.
            entering: x of the gas that enters at the bottom and at the top; None is the end cell's.
            diffusivities: Gamma at each inner face, or None for pure convection.
            smoothing: The difference in x below which the slope limiter fades out.
        """
        grid, faces = self._column.grid, self._column.grid.faces
        dispersion = None
        if diffusivities is not None:
            # The grid takes its cells to be equal and the bed to be 1 long. So divide by the length
            # that the bed would have if all cells were as far apart as these two.
            lengths = [(left + right) / 2 * len(values) for left, right in pairwise(self.widths)]
            inner_faces = zip(faces[1:], diffusivities, lengths, strict=False)
            dispersion = {z: gamma / length for z, gamma, length in inner_faces}.get
        profile = grid.profile(
            dict(zip(grid.points, values, strict=True)).get,
            inlet=entering[BOTTOM],
            backflow=entering[TOP],
            velocity=dict(zip(faces, self.total_fluxes, strict=True)).get,
            dispersion=dispersion,
            smoothing=smoothing,
        )
        return [profile.flux(z) for z in faces]

    def end_composition(self, end: int) -> dict[Gas, Any]:
        """Return the mole fractions in the cell at one end."""
        total = self.total_concentrations[-end]
        return {gas: c_i / total for gas, c_i in self.cells[-end].c.items()}

    def _entering_composition(self, end: int) -> Mapping[Gas, Any] | None:
        """Return the mole fractions of what enters at an end, or None if that is closed.

        Backflow has the end cell's composition, clipped at 0: an inert gas builds up in a bed that
        draws gas in, and so would a negative trace of it.
        """
        if end not in self._boundaries:
            return None
        if (composition := self._boundaries[end].composition) is not None:
            return composition
        clipped = {gas: c_i + abs(c_i) for gas, c_i in self.cells[-end].c.items()}
        return {gas: c_i / sum(clipped.values()) for gas, c_i in clipped.items()}

    @functools.cached_property
    def gas_fluxes(self) -> dict[Gas, list[Any]]:
        """By gas, N_i at each face.

        The limited slopes of the mole fractions do not sum to 0. So the carrier's flux is what the
        other gases leave of N.
        """
        bed, totals = self._bed, self.total_concentrations
        carrier = carrier_gas(bed)
        diffusivities = None
        if bed.dispersion is not None:
            eps_c = [self(self._column.layer(k).voidage) * c for k, c in enumerate(totals)]
            diffusivities = [self(bed.dispersion) * (a + b) / 2 for a, b in pairwise(eps_c)]
        compositions = [self._entering_composition(end) for end in (BOTTOM, TOP)]
        fluxes = {}
        for gas in (gas for gas in bed.gases if gas != carrier):
            y = [cell.c[gas] / c for cell, c in zip(self.cells, totals, strict=True)]
            entering = [None if by_gas is None else by_gas[gas] for by_gas in compositions]
            smoothing = self(self._column.smoothing[gas])
            fluxes[gas] = self._convective_and_dispersive(y, entering, diffusivities, smoothing)
        remainder = [
            N - sum(N_i[face] for N_i in fluxes.values())
            for face, N in enumerate(self.total_fluxes)
        ]
        return {carrier: remainder} | fluxes

    @functools.cached_property
    def temperature_fluxes(self) -> list[Any]:
        """The heat flux at each face over the gas's heat capacity: N T - (K / cp_g) dT/dz."""
        bed = self._bed
        diffusivities = None
        if bed.conductivity is not None:
            diffusivities = [self(bed.conductivity) / self(bed.gas_heat_capacity)] * len(self.cells)
        entering = [self._boundaries.get(end, Boundary()).temperature for end in (BOTTOM, TOP)]
        T = [cell.T for cell in self.cells]
        return self._convective_and_dispersive(T, entering, diffusivities, _TEMPERATURE_SMOOTHING)

    def inflow(self, end: int) -> Any:
        """Return the flow of all gas into the bed at one end, in mol/s."""
        return _inward_sign(end) * cross_section(self._bed, self) * self.total_fluxes[-end]

    def outflow(self, end: int, gas: Gas) -> Any:
        """Return the flow of one gas out of the bed at one end, in mol/s."""
        return -_inward_sign(end) * cross_section(self._bed, self) * self.gas_fluxes[gas][-end]

    def heat_from_jacket(self, k: int) -> Any:
        """Return r_out h_out (T_jacket - T_w) at cell k. Times 2 pi, that is the heat in W/m."""
        wall = self._bed.heat
        assert isinstance(wall, Wall)
        T_w = self._block.Tw[self._t, self._column.grid.points[k]]
        return self(wall.outer_radius) * self(wall.outer_film) * (self(self._context.jacket) - T_w)

    def mixture_unknowns(self, k: int) -> list[Any]:
        """Return the algebraic variables of the equilibrium model in cell k."""
        z, count = self._column.grid.points[k], self._column.equilibrium(k).unknown_count
        return [self._block.mixture[self._t, j, z] for j in range(count)]

    @functools.cached_property
    def equilibrium_loadings(self) -> list[dict[Gas, Any]]:
        """For each cell, q* by gas."""
        return [
            self._column.equilibrium(k).loadings(cell, self.mixture_unknowns(k))
            for k, cell in enumerate(self.cells)
        ]


class BedContext:
    """What the rules of one bed's block need besides its variables. The block has it as `context`.

    Attributes:
        jacket: The temperature outside the wall.
        fluxes: The `BedFluxes` of the time points that have been asked for so far.
    """

    def __init__(self, column: DiscretizedBed, boundary_rule: BoundaryRule, jacket: Value) -> None:
        self.column = column
        self.boundary_rule = boundary_rule
        self.jacket = jacket
        self.fluxes: dict[int, BedFluxes] = {}

    def __deepcopy__(self, memo: object) -> "BedContext":
        """A clone of the model must build its expressions from its own variables."""
        return BedContext(self.column, self.boundary_rule, self.jacket)


def fluxes_at(block: Any, t: float) -> BedFluxes:
    """Return the state and the fluxes of a bed's block at time t, which are built on first use."""
    context: BedContext = block.context
    column = context.column
    # The expressions belong to the variables at t, so one of those is the key, and not t itself.
    key = id(block.c[t, carrier_gas(column.bed), column.grid.points[0]])
    if key not in context.fluxes:
        context.fluxes[key] = BedFluxes(context, block, t)
    return context.fluxes[key]
