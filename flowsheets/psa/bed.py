"""The equations of an adsorbent bed, on finite volumes. All is in SI units.

With c_i in mol/m³, q_i in mol/kg, c their sum, y_i = c_i / c, P = c R T and the superficial flux N
= c u:

    eps_t dc_i/dt + rho_b dq_i/dt = -d(N y_i - eps D c dy_i/dz)/dz
    dq_i/dt = k_i (q_i* - q_i)
    (rho_b (cp_s + cp_a sum q_i) + eps_t cp_g c) dT/dt
        = -cp_g N dT/dz + K d²T/dz² + rho_b sum H_i dq_i/dt - 2 h_in (T - T_w) / r_in
    -dP/dz = 150 mu (1 - eps)² u / (eps³ d_p²) + 1.75 rho (1 - eps) u |u| / (eps³ d_p)

The last term is Ergun's. This follows Haghpanah et al., Ind. Eng. Chem. Res. 52 (2013) 4249.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

import pyomo_rc as rc
from flowsheets.psa.hardware import Bed, Layer, Wall
from flowsheets.psa.isotherms import Cell
from flowsheets.psa.values import BAR, R, Settings, Value

_SMOOTH_KELVIN = 0.01
"""Slopes of the temperature fade out below this difference between cells."""
_ENDS = {"bottom": 0, "top": 1}


@dataclass(frozen=True)
class Column:
    """A bed on its grid. Each layer has a whole number of cells, which are equal within it.

    Attributes:
        layers: The layer of each cell, by its number.
        smoothing: By gas: below this difference of its mole fraction, slopes fade out.
    """

    bed: Bed
    grid: Any
    layers: Sequence[int]
    smoothing: Mapping[Any, Value]

    @classmethod
    def on(cls, bed: Bed, grid: Any, smoothing: Mapping[Any, Value], p: Settings) -> "Column":
        count, lengths = len(grid.points), [p.nominal(own.length, "length") for own in bed.layers]
        if count < len(lengths):
            raise rc.ModelError(f"{len(lengths)} layers need at least as many cells.")
        counts = np.ones(len(lengths), int)
        for _ in range(count - len(lengths)):  # the layer with the longest cells gets one more
            counts[np.argmax(lengths / (counts + 0.5))] += 1
        return cls(bed, grid, np.repeat(range(len(lengths)), counts).tolist(), smoothing)

    def layer(self, cell: int) -> Layer:
        return self.bed.layers[self.layers[cell]]


@dataclass(frozen=True)
class Boundary:
    """One open end at one time. It has an interstitial `velocity` or a molar `inflow`, both
    inwards, or else just its `pressure`.

    Attributes:
        pressure: In Pa. Beside an inflow, it is that beyond the valve.
        composition, temperature: Of what enters. None is the end cell's.
    """

    pressure: Any = None
    velocity: Any = None
    inflow: Any = None
    composition: Mapping[Any, Any] | None = None
    temperature: Any = None


Boundaries = Callable[[Any, float], Mapping[int, Boundary]]
"""By the end, from a bed's block and a time."""


class BedState(Settings):
    """A bed at one instant, as Pyomo expressions. `bed["name"]` is an input or a parameter.

    Its balances share these expressions. Levels and outputs are written in them too.

    Attributes:
        cells: From the bottom to the top, each with its `T`, and `c`, `p` and `q` by gas.
    """

    def __init__(self, block: Any, t: float) -> None:
        super().__init__(block.model())
        self._block, self._t, self._column = block, t, (column := block.instants.column)
        self._bed = bed = column.bed
        self.cells = []
        for k, z in enumerate(column.grid.points):
            T = self(bed.temperature) if bed.heat == "isothermal" else block.T[t, z]
            q = {gas: block.q[t, gas, z] for gas in column.layer(k)._mixture.isotherms}
            self.cells.append(Cell(self._model, {i: block.c[t, i, z] for i in bed.gases}, T, q))
        self._totals = [sum(cell.c.values()) for cell in self.cells]
        self._pressures = [c * R * cell.T for c, cell in zip(self._totals, self.cells, strict=True)]
        per_layer = [self(own.length) / column.layers.count(k) for k, own in enumerate(bed.layers)]
        self._widths = [per_layer[k] for k in column.layers]

    def _mean(self, values: Sequence[Any], weights: Sequence[Any]) -> Any:
        return sum(own * weight for own, weight in zip(values, weights, strict=True)) / sum(weights)

    def _end(self, end: str) -> int:
        if end not in _ENDS:
            raise rc.ModelError(f"An end of the bed is 'bottom' or 'top', not {end!r}.")
        return _ENDS[end]

    def _gas(self, gas: Any) -> Any:
        if gas not in self._bed.gases:
            raise rc.ModelError(f"Unknown gas {gas!r}. Choose from: {list(self._bed.gases)}.")
        return gas

    @property
    def mean_temperature(self) -> Any:
        """Over the length, in K."""
        return self._mean([cell.T for cell in self.cells], self._widths)

    @property
    def mean_pressure(self) -> Any:
        """Over the length, in bar."""
        return self._mean(self._pressures, self._widths) / BAR

    def mean_loading(self, gas: Any) -> Any:
        """Over all the adsorbent, in mol/kg."""
        masses = [w * self(self._column.layer(k).density) for k, w in enumerate(self._widths)]
        return self._mean([cell.q.get(self._gas(gas), 0) for cell in self.cells], masses)

    def pressure(self, end: str) -> Any:
        """Of the cell at the "bottom" or at the "top", in bar."""
        return self._pressures[-self._end(end)] / BAR

    def fraction(self, gas: Any, end: str) -> Any:
        """The mole fraction in the cell at the "bottom" or at the "top"."""
        return self._composition(self._end(end))[self._gas(gas)]

    def _composition(self, end: int) -> dict[Any, Any]:
        return {gas: own / self._totals[-end] for gas, own in self.cells[-end].c.items()}

    @functools.cached_property
    def _boundaries(self) -> Mapping[int, Boundary]:
        return self._block.instants.boundaries(self._block, self._t)

    @functools.cached_property
    def _resistances(self) -> list[tuple[Any, Any]]:
        """For each layer, a and b of -dP/dz = a u + b rho u |u|."""
        found = []
        for layer in self._bed.layers:
            eps, size = self(layer.voidage), self(layer.particle_diameter)
            packing = (1 - eps) / (eps**3 * size)
            found.append(
                (150 * self(self._bed.viscosity) * packing * (1 - eps) / size, 1.75 * packing)
            )
        return found

    def _resistance(self, left: int, right: int) -> tuple[Any, Any]:
        """Between the centres of two cells; or, if they are the same, over half of it.

        The pressure falls by a u + b u |u|. b is None by Darcy's law.
        """
        viscous, inertial = 0, 0
        for k in {left, right}:
            a, b = self._resistances[self._column.layers[k]]
            viscous += self._widths[k] / 2 * a
            if isinstance(masses := self._bed.gases, Mapping):
                density = sum(self(masses[gas]) * own for gas, own in self.cells[k].c.items())
                inertial += self._widths[k] / 2 * b * density
        return viscous, inertial if self._bed.pressure_drop == "ergun" else None

    def _fall(self, k: int, velocity: Any) -> Any:
        """Of the pressure, over half a cell."""
        a, b = self._resistance(k, k)
        return velocity * (a if b is None else a + b * abs(velocity))

    def _velocity(self, left: int, right: int, fall: Any) -> Any:
        a, b = self._resistance(left, right)
        return fall / a if b is None else 2 * fall / (a + (a**2 + 4 * b * abs(fall)) ** 0.5)

    @functools.cached_property
    def _at_ends(self) -> dict[int, tuple[Any, Any, Any]]:
        """At each open end: the pressure outside, the temperature there, and the flux inwards."""
        found = {}
        for end, given in self._boundaries.items():
            k, pressure = end * (len(self.cells) - 1), given.pressure
            inside = self._pressures[k]
            T = self.cells[k].T if given.temperature is None else given.temperature
            if given.inflow is not None:
                flux = given.inflow / self._bed._area(self)
                if pressure is None:
                    pressure = inside + self._fall(k, flux * R * T / inside)
            else:
                if given.velocity is None:
                    velocity = self._velocity(k, k, pressure - inside)
                else:
                    velocity = given.velocity * self(self._column.layer(k).voidage)
                    pressure = inside + self._fall(k, velocity)
                flux = velocity * pressure / (R * T)
            found[end] = pressure, T, flux
        return found

    def _driven_flux(self, face: int) -> Any:
        """N at a face, as the pressures on its two sides drive it."""
        if face in (0, len(self.cells)):
            end = min(face, 1)
            return (1 - 2 * end) * self._at_ends[end][2]
        fall = self._pressures[face - 1] - self._pressures[face]
        velocity = self._velocity(face - 1, face, fall)
        return (self._totals[face - 1] + self._totals[face]) / 2 * velocity

    @functools.cached_property
    def _fluxes(self) -> list[Any]:
        """N at each face, towards the top."""
        block, faces = self._block, self._column.grid.faces
        return [block.N[self._t, face] if face in block.open_faces else 0 for face in faces]

    def _inflow(self, end: int) -> Any:
        """In mol/s."""
        return (1 - 2 * end) * self._bed._area(self) * self._fluxes[-end]

    def _carried(
        self, values: Sequence[Any], entering: Sequence[Any], spread: Any, smoothing: Any
    ) -> list[Any]:
        """The flux of N times some `values` at each face, less `spread[face]` times their
        gradient."""
        grid, widths = self._column.grid, self._widths
        by_face = None
        if spread is not None:  # the grid takes its cells to be equal, and the bed to be 1 long
            gaps = [(widths[k] + widths[k + 1]) / 2 * len(widths) for k in range(len(widths) - 1)]
            by_face = {
                face: own / gap
                for face, own, gap in zip(grid.faces[1:], spread, gaps, strict=False)
            }.get
        profile = grid.profile(
            dict(zip(grid.points, values, strict=True)).get,
            inlet=entering[0],
            backflow=entering[1],
            velocity=dict(zip(grid.faces, self._fluxes, strict=True)).get,
            dispersion=by_face,
            smoothing=smoothing,
        )
        return [profile.flux(face) for face in grid.faces]

    def _entering(self, end: int) -> Mapping[Any, Any]:
        """The mole fractions of what enters at an open end.

        Backflow has the end cell's, without any undershoot below 0: an inert gas builds up in a
        bed that draws gas in, and so would a negative trace of it.
        """
        if (given := self._boundaries[end].composition) is not None:
            return given
        amounts = {gas: c + abs(c) for gas, c in self.cells[-end].c.items()}
        return {gas: own / sum(amounts.values()) for gas, own in amounts.items()}

    @functools.cached_property
    def _gas_fluxes(self) -> dict[Any, list[Any]]:
        """Of each gas at each face. Limited slopes do not add up to 0, so the carrier makes up the
        total."""
        bed, spread, found = self._bed, None, {}
        if bed.dispersion is not None:
            voids = [self(self._column.layer(k).voidage) * c for k, c in enumerate(self._totals)]
            spread = [
                self(bed.dispersion) * (a + b) / 2 for a, b in zip(voids, voids[1:], strict=False)
            ]
        given = [self._entering(end) if end in self._boundaries else None for end in (0, 1)]
        for gas in (gas for gas in bed.gases if gas != bed._carrier):
            shares = [
                cell.c[gas] / total for cell, total in zip(self.cells, self._totals, strict=True)
            ]
            entering = [None if own is None else own[gas] for own in given]
            found[gas] = self._carried(shares, entering, spread, self(self._column.smoothing[gas]))
        rest = [flux - sum(own[k] for own in found.values()) for k, flux in enumerate(self._fluxes)]
        return {bed._carrier: rest} | found

    @functools.cached_property
    def _heat_fluxes(self) -> list[Any]:
        """Over the gas's heat capacity."""
        bed, spread = self._bed, None
        if bed.conductivity is not None:
            spread = [self(bed.conductivity) / self(bed.gas_heat_capacity)] * len(self.cells)
        entering = [self._boundaries.get(end, Boundary()).temperature for end in (0, 1)]
        return self._carried([cell.T for cell in self.cells], entering, spread, _SMOOTH_KELVIN)

    def _unknowns(self, k: int) -> list[Any]:
        z, count = self._column.grid.points[k], self._column.layer(k)._mixture._unknowns
        return [self._block.mixture[self._t, j, z] for j in range(count)]

    @functools.cached_property
    def _equilibria(self) -> list[dict[Any, Any]]:
        mixtures = (self._column.layer(k)._mixture for k in range(len(self.cells)))
        return [own._loadings(self.cells[k], self._unknowns(k)) for k, own in enumerate(mixtures)]

    def _leaving(self, end: int, gas: Any) -> Any:
        """In mol/s."""
        return (2 * end - 1) * self._bed._area(self) * self._gas_fluxes[self._gas(gas)][-end]

    def _from_outside(self, k: int) -> Any:
        """The heat that the wall takes up at a cell, over 2 pi, in W/m."""
        wall, block = self._bed.heat, self._block
        outside = self(block.instants.jacket) - block.Tw[self._t, self._column.grid.points[k]]
        return self(wall.outer_radius) * self(wall.outer_film) * outside


class Instants:
    """Keeps the `BedState` of each time point of a block. A copy of the model makes its own."""

    def __init__(self, column: Column, boundaries: Boundaries, jacket: Value) -> None:
        self.column, self.boundaries, self.jacket = column, boundaries, jacket
        self.made: dict[int, BedState] = {}

    def __deepcopy__(self, memo: Any) -> "Instants":
        return Instants(self.column, self.boundaries, self.jacket)


def at(block: Any, t: float) -> BedState:
    instants = block.instants
    key = id(block.c[t, instants.column.bed._carrier, instants.column.grid.points[0]])
    if key not in instants.made:
        instants.made[key] = BedState(block, t)
    return instants.made[key]


def add_variables(
    b: Any, time: Any, column: Column, open_ends: Sequence[int], pressure: float
) -> None:
    """The bed starts clean: its carrier alone, at this pressure in Pa, is in equilibrium."""
    bed, points, model = column.bed, column.grid.points, b.model()
    warm = pyo.value(Settings(model)(bed.temperature))
    clean = {gas: pressure / (R * warm) * (gas == bed._carrier) for gas in bed.gases}
    loadings, unknowns = [], []
    for mixture in (layer._mixture for layer in bed.layers):
        cell = Cell(model, clean, warm, dict.fromkeys(mixture.isotherms, 0.0))
        unknowns.append(mixture._guess(cell))
        loadings.append({k: pyo.value(q) for k, q in mixture._loadings(cell, unknowns[-1]).items()})
    cells = list(zip(points, column.layers, strict=True))
    loaded = {(i, z): loadings[k][i] for i in bed.gases for z, k in cells if i in loadings[k]}
    guessed = {(j, z): own for z, k in cells for j, own in enumerate(unknowns[k])}
    b.gases, b.z = pyo.Set(initialize=list(bed.gases)), pyo.Set(initialize=points)
    b.adsorbed = pyo.Set(initialize=list(loaded), dimen=2)
    b.mixed = pyo.Set(initialize=sorted(guessed), dimen=2)
    b.c = pyo.Var(time, b.gases, b.z, bounds=(0, None), initialize=lambda _, t, i, z: clean[i])
    b.q = pyo.Var(time, b.adsorbed, bounds=(0, None), initialize=lambda _, t, i, z: loaded[i, z])
    if bed.heat != "isothermal":
        b.T = pyo.Var(time, b.z, bounds=(0, None), initialize=warm)
    else:  # so that a result holds it
        b.temperature = pyo.Var(time, initialize=warm)
        b.isothermal = pyo.Constraint(
            time, rule=lambda b, t: b.temperature[t] == Settings(b.model())(bed.temperature)
        )
    if isinstance(bed.heat, Wall):
        b.Tw = pyo.Var(time, b.z, initialize=warm)
    # Pressures that differ in their ninth digit drive these fluxes. As expressions they would be
    # far off in every iterate of Newton's method, and turn the upwind side at random.
    closed = [column.grid.faces[-end] for end in (0, 1) if end not in open_ends]
    b.open_faces = pyo.Set(initialize=[face for face in column.grid.faces if face not in closed])
    b.N = pyo.Var(time, b.open_faces, initialize=0.0)
    b.mixture = pyo.Var(time, b.mixed, initialize=lambda _, t, j, z: guessed[j, z])
    for name in state_names(b):
        b.add_component(f"d{name}", DerivativeVar(b.component(name), wrt=time))


def state_names(b: Any) -> list[str]:
    return [name for name in ("c", "q", "T", "Tw") if len(b.component(name) or ())]


def add_balances(b: Any, time: Any) -> None:
    """`b.instants` must be set, in this block and in those that its ends are joined to."""
    column: Column = b.instants.column
    bed, points = column.bed, column.grid.points
    number = {z: k for k, z in enumerate(points)}

    def gas_volume(now: BedState, layer: Layer) -> Any:
        eps = now(layer.voidage)
        return eps + (1 - eps) * now(layer.particle_voidage)

    @b.Constraint(time, b.gases, b.z)
    def gas_balance(b: Any, t: float, i: Any, z: float) -> Any:
        now, k = at(b, t), number[z]
        layer, fluxes = column.layer(k), now._gas_fluxes[i]
        adsorbed = now(layer.density) * b.dq[t, i, z] if i in now.cells[k].q else 0
        gained = (fluxes[k] - fluxes[k + 1]) / now._widths[k]
        return gas_volume(now, layer) * b.dc[t, i, z] + adsorbed == gained

    @b.Constraint(time, b.open_faces)
    def flow(b: Any, t: float, face: float) -> Any:
        return b.N[t, face] == at(b, t)._driven_flux(column.grid.faces.index(face))

    @b.Constraint(time, b.adsorbed)
    def uptake(b: Any, t: float, i: Any, z: float) -> Any:
        now, k = at(b, t), number[z]
        rate = now.cells[k](column.layer(k).rates[i])
        return b.dq[t, i, z] == rate * (now._equilibria[k][i] - b.q[t, i, z])

    @b.Constraint(time, b.mixed)
    def mixing(b: Any, t: float, j: int, z: float) -> Any:
        now, k = at(b, t), number[z]
        return column.layer(k)._mixture._residuals(now.cells[k], now._unknowns(k))[j] == 0

    def heat_balance(b: Any, t: float, z: float) -> Any:
        now, k = at(b, t), number[z]
        layer, cell, cp_g = column.layer(k), now.cells[k], now(bed.gas_heat_capacity)
        cp_a = cp_g if bed.adsorbed_heat_capacity is None else now(bed.adsorbed_heat_capacity)
        held = now(layer.density) * (now(layer.heat_capacity) + cp_a * sum(cell.q.values()))
        held += gas_volume(now, layer) * cp_g * now._totals[k]
        entering, leaving = (now._heat_fluxes[j] - cell.T * now._fluxes[j] for j in (k, k + 1))
        carried = cp_g * (entering - leaving) / now._widths[k]
        released = now(layer.density) * sum(cell(layer._heat(i)) * b.dq[t, i, z] for i in cell.q)
        lost = 0
        if isinstance(bed.heat, Wall):
            lost = 2 * now(bed.heat.inner_film) * (cell.T - b.Tw[t, z]) / now(bed.radius)
        return held * b.dT[t, z] == carried + released - lost

    def wall_balance(b: Any, t: float, z: float) -> Any:
        now, k, own = at(b, t), number[z], b.Tw[t, z]
        assert isinstance(wall := bed.heat, Wall)
        inner, widths = now(bed.radius), now._widths
        exchanged = inner * now(wall.inner_film) * (now.cells[k].T - own) + now._from_outside(k)
        gained = 2 * exchanged / (now(wall.outer_radius) ** 2 - inner**2)
        for j in (k - 1, k + 1) if wall.conductivity is not None else ():
            is_inside = 0 <= j < len(points)
            other = b.Tw[t, points[j]] if is_inside else now(ambient_of(bed))
            distance = (widths[k] + (widths[j] if is_inside else 0)) / 2
            gained += now(wall.conductivity) * (other - own) / (distance * widths[k])  # type: ignore[arg-type]
        return now(wall.heat_capacity) * b.dTw[t, z] == gained

    if bed.heat != "isothermal":
        b.heat_balance = pyo.Constraint(time, b.z, rule=heat_balance)
    if isinstance(bed.heat, Wall):
        b.wall_balance = pyo.Constraint(time, b.z, rule=wall_balance)


def ambient_of(bed: Bed) -> Value:
    given = bed.heat.ambient if isinstance(bed.heat, Wall) else None
    return bed.temperature if given is None else given
