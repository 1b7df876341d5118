"""Follow a phase forward in time with steps of adaptive length, to learn roughly when it ends.

A phase's own mesh is stretched over its duration, so it is no use while that is far from known.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_rc import progress
from pyomo_rc.dynamics.crossings import LevelCurves
from pyomo_rc.dynamics.domain import unresolved
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import BreakdownError
from pyomo_rc.kernel.phase import Elements
from pyomo_rc.modeling.polynomials import interpolation

_ELEMENTS = 8
"""They are solved this many at a time, with one width."""
_MOST_WINDOWS = 600
_GROWTH = 0.2, 5.0
"""The least and the largest factor from one width to the next."""
_SAFETY = 0.8
_SHORTEST, FARTHEST = 1e-10, 1e10
"""Of the first guess: the shortest window, and the time after which a level counts as never
reached."""
_TRACE = 1e-3
"""A state is resolved down to this share of the largest in the same Var."""


@dataclass(frozen=True)
class Window:
    """Some solved elements. Their fractions of the phase count from its start, in `duration`s."""

    stepper: Stepper
    elements: Elements
    curves: LevelCurves
    duration: float

    @property
    def edges(self) -> np.ndarray:
        """In time since the start of the phase."""
        return self.duration * self.stepper.mesh.edges[: len(self.elements) + 1]


def windows(
    stepper: Stepper,
    initial: np.ndarray,
    vector: np.ndarray,
    entry: int,
    first_levels: np.ndarray,
    longest: float,
) -> Iterator[Window]:
    """Consecutive stretches, up to the time `longest`, or as far as seems worth looking.

    The step size follows the gap between an element's start and the polynomial through its points,
    which is of the order of the points (Hairer and Wanner, "Solving Ordinary Differential Equations
    II", IV.8).

    Args:
        initial: (unknowns,), from `Stepper.begin`.
        vector, entry: The extended settings, and the place of this phase's first guess in them.
        first_levels: (conditions,), at the start.
    """
    guess, vector, points = float(vector[entry]), vector.copy(), stepper.mesh.points
    allowed = max(0.1**points, 1e-4)  # a true error of about 1e-5 with three points
    time, length, levels = 0.0, guess, first_levels
    sizes, level_sizes = np.abs(initial), np.abs(first_levels)
    for _ in range(_MOST_WINDOWS):
        progress.heartbeat()
        length = min(length, longest - time)
        is_shortest = length < _SHORTEST * max(guess, 100 * time)
        vector[entry] = duration = max(time + length, guess)
        part = stepper.on(np.linspace(time, time + length, _ELEMENTS + 1) / duration)
        try:
            elements = part.solve(initial, vector, None, trial=not is_shortest)
        except BreakdownError as error:
            if is_shortest:
                raise
            elements = error.solved
        if not len(elements):
            length *= _GROWTH[0] / 2
            continue
        values = part.levels(elements)[..., : len(levels)]
        errors = (
            _errors(part, elements, sizes, np.vstack([levels, values[:, -1]]), values, level_sizes)
            / allowed
        )
        count = len(errors) if is_shortest else int(np.argmin([*(errors <= 1), False]))
        if count:
            elements, values = elements.first(count), values[:count]
            window = Window(part, elements, LevelCurves(part.mesh, levels, values), duration)
            yield window
            time, initial, levels = window.edges[-1], elements.values[-1, -1].copy(), values[-1, -1]
            sizes = np.maximum(sizes, np.abs(elements.values).max(axis=(0, 1)))
            level_sizes = np.maximum(level_sizes, np.abs(values).max(axis=(0, 1)))
        if time >= min(longest * (1 - 1e-12), FARTHEST * guess):
            return
        if count == len(errors) < _ELEMENTS:  # the next element broke down
            length *= _GROWTH[0]
        else:
            newest = np.nan_to_num(errors[min(count, _ELEMENTS - 1)], nan=np.inf)
            length *= float(np.clip(_SAFETY * (newest + 1e-300) ** (-1 / points), *_GROWTH))


def _errors(
    part: Stepper,
    elements: Elements,
    sizes: np.ndarray,
    edges: np.ndarray,
    levels: np.ndarray,
    level_sizes: np.ndarray,
) -> np.ndarray:
    """(elements,), relative to the sizes so far. `edges` (elements + 1, conditions) and `levels`
    (elements, points, conditions) are the levels at the edges and at the points."""
    sizes = np.maximum(sizes, np.abs(elements.values).max(axis=(0, 1)))
    variables = np.unique([track.key[-1][0] for track in part.phase.unknowns], return_inverse=True)[
        1
    ]
    largest = np.zeros(len(sizes))
    np.maximum.at(largest, variables, sizes)
    sizes = np.maximum(part.magnitudes.of_kin(sizes), _TRACE * largest[variables])
    of_states = unresolved(
        part, elements, np.maximum(sizes, 1e-10 * min(sizes.max(), 1.0) + 1e-300)
    )
    gaps = interpolation(part.mesh.nodes, 0.0) @ levels - edges[:-1]
    level_sizes = np.maximum(level_sizes, np.abs(levels).max(axis=(0, 1))) + 1e-300
    return np.maximum(of_states, np.abs(gaps / level_sizes).max(axis=1))
