"""A bed divided into finite volumes, and its state at one instant.

`BedState` is what users' functions see, in a step's `until` and in outputs. `fluxes` extends it by
what the balances need.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, cast

import numpy as np

import pyomo_rc as rc
from flowsheets.psa.bed import Bed, Layer
from flowsheets.psa.isotherms import Cell
from flowsheets.psa.mixtures import EquilibriumModel, equilibrium_model
from flowsheets.psa.settings import BAR, Gas, R, Settings, Value, nominal_value

BOTTOM, TOP = 0, 1
"""The numbers of the two ends. So `items[-end]` picks that end from a list of cells or faces."""
_END_NUMBERS = {"bottom": BOTTOM, "top": TOP}


class CellGrid(Protocol):
    """The grid of `FiniteVolumes`, on a bed of length 1. Its `points` are the cells' centres."""

    points: tuple[float, ...]
    faces: tuple[float, ...]

    def profile(self, value: Callable[[float], Any], **transport: Any) -> Any:
        """Return the quantity that is carried along the bed, which has a `flux` at each face."""


@dataclass(frozen=True)
class DiscretizedBed:
    """A bed on its grid. Each layer has a whole number of cells, which are equal within it.

    Attributes:
        layer_numbers: For each cell, the number of its layer.
        equilibria: For each layer, its equilibrium model.
        smoothing: By gas, the difference in mole fraction below which the slope limiter fades out.
    """

    bed: Bed
    grid: CellGrid
    layer_numbers: Sequence[int]
    equilibria: Sequence[EquilibriumModel]
    smoothing: Mapping[Gas, Value]

    def layer(self, cell: int) -> Layer:
        return self.bed.layers[self.layer_numbers[cell]]

    def equilibrium(self, cell: int) -> EquilibriumModel:
        return self.equilibria[self.layer_numbers[cell]]


def discretize(
    bed: Bed, scheme: rc.FiniteVolumes, smoothing: Mapping[Gas, Value], p: Settings
) -> DiscretizedBed:
    """Share the scheme's cells among the layers, so that all are about equally long."""
    grid = cast(CellGrid, scheme.grid())
    lengths = [nominal_value(p, layer.length, "length") for layer in bed.layers]
    if len(grid.points) < len(lengths):
        raise rc.ModelError(f"{len(lengths)} layers need at least as many cells.")
    counts = np.ones(len(lengths), int)
    for _ in range(len(grid.points) - len(lengths)):
        counts[np.argmax(lengths / (counts + 0.5))] += 1  # the layer with the longest cells
    layer_numbers = np.repeat(range(len(lengths)), counts).tolist()
    equilibria = [equilibrium_model(layer.isotherm) for layer in bed.layers]
    return DiscretizedBed(bed, grid, layer_numbers, equilibria, smoothing)


def weighted_mean(values: Sequence[Any], weights: Sequence[Any]) -> Any:
    """Return the weighted mean of Pyomo expressions."""
    return sum(value * weight for value, weight in zip(values, weights, strict=True)) / sum(weights)


class BedState(Settings):
    """A bed at one instant, as Pyomo expressions. A step's `until` and the outputs' rules get one.

    `bed["name"]` is an input or a parameter.

    Attributes:
        cells: From the bottom to the top. Each has its temperature `T` in K, and by gas the
            concentrations `c` in mol/m³, partial pressures `p` in bar and loadings `q` in mol/kg.
    """

    def __init__(self, column: DiscretizedBed, block: Any, t: float) -> None:
        super().__init__(block.model())
        self._column = column
        self._bed = bed = column.bed
        self.cells: list[Cell] = []
        for k, z in enumerate(column.grid.points):
            c = {gas: block.c[t, gas, z] for gas in bed.gases}
            T = self(bed.temperature) if bed.heat == "isothermal" else block.T[t, z]
            q = {gas: block.q[t, gas, z] for gas in column.equilibrium(k).isotherms}
            self.cells.append(Cell(self._model, c, T, q))
        self._total_concentrations = [sum(cell.c.values()) for cell in self.cells]
        self._pressures = [
            c * R * cell.T for c, cell in zip(self._total_concentrations, self.cells, strict=True)
        ]
        width_by_layer = [
            self(layer.length) / column.layer_numbers.count(number)
            for number, layer in enumerate(bed.layers)
        ]
        self._widths = [width_by_layer[number] for number in column.layer_numbers]

    @property
    def mean_temperature(self) -> Any:
        """The mean temperature over the bed's length, in K."""
        return weighted_mean([cell.T for cell in self.cells], self._widths)

    @property
    def mean_pressure(self) -> Any:
        """The mean pressure over the bed's length, in bar."""
        return weighted_mean(self._pressures, self._widths) / BAR

    def mean_loading(self, gas: Gas) -> Any:
        """Average a gas's loading over the mass of all adsorbent.

        Args:
            gas: One of the bed's gases. It counts as 0 in a layer where it is inert.

        Returns:
            The loading, in mol/kg.

        Raises:
            ModelError: If the bed has no such gas.
        """
        self._check_gas(gas)
        masses = [dz * self(self._column.layer(k).density) for k, dz in enumerate(self._widths)]
        return weighted_mean([cell.q.get(gas, 0) for cell in self.cells], masses)

    def pressure(self, end: str) -> Any:
        """Give the pressure in the cell at one end.

        Args:
            end: "bottom" or "top".

        Returns:
            The pressure, in bar.

        Raises:
            ModelError: If there is no such end.
        """
        return self._pressures[-_end_number(end)] / BAR

    def fraction(self, gas: Gas, end: str) -> Any:
        """Give a gas's mole fraction in the cell at one end.

        Args:
            gas: One of the bed's gases.
            end: "bottom" or "top".

        Returns:
            The mole fraction in the gas phase.

        Raises:
            ModelError: If there is no such gas or end.
        """
        k = -_end_number(end)
        self._check_gas(gas)
        return self.cells[k].c[gas] / self._total_concentrations[k]

    def _check_gas(self, gas: Gas) -> None:
        if gas not in self._bed.gases:
            raise rc.ModelError(f"Unknown gas {gas!r}. Choose from: {list(self._bed.gases)}.")


def _end_number(end: str) -> int:
    if end not in _END_NUMBERS:
        raise rc.ModelError(f"An end of the bed is 'bottom' or 'top', not {end!r}.")
    return _END_NUMBERS[end]
