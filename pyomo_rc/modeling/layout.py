"""Named scalars and arrays, packed into one flat vector.

Users give and get inputs, parameters and outputs by name, while the numerical code works on
vectors. A `Layout` converts between the two, and checks what the user gave.
"""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyomo_rc.errors import Error, ModelError, unknown_name

Value = float | np.ndarray
"""What one name stands for: a scalar, or an array."""
Values: TypeAlias = Mapping[str, Any] | pd.Series | None
"""A user's values by name, not yet checked: numbers, sequences of them, or pairs of bounds."""


def numbers(value: object, name: str, error: type[Error] = ModelError) -> np.ndarray:
    """Convert a user's number or numbers to a flat array, or raise an `error` about `name`."""
    try:
        if isinstance(value, str | bytes):  # NumPy would parse it
            raise TypeError
        return np.asarray(value, float).ravel()
    except (TypeError, ValueError):
        raise error(f"{name} must be a number or a list of numbers, not {value!r}.") from None


def named(values: object, argument: str, error: type[Error] = ModelError) -> list[tuple[str, Any]]:
    """List the (name, value) pairs of a user's dict or Series. None has no pairs."""
    if values is None:
        return []
    if not hasattr(values, "items"):
        raise error(f"{argument} must be a dict from names to values, not {values!r}.")
    return list(values.items())


@dataclass(frozen=True)
class Layout:
    """The positions of named quantities in a vector.

    Attributes:
        kind: What the quantities are called in messages, such as "input".
        sizes: The length of each quantity, in the vector's order; None for a scalar.
    """

    kind: str
    sizes: Mapping[str, int | None]

    @functools.cached_property
    def labels(self) -> list[str]:
        """A label for each entry: the name of a scalar, or "name[0]", "name[1]" and so on."""
        labels: list[str] = []
        for name, size in self.sizes.items():
            labels += [name] if size is None else [f"{name}[{k}]" for k in range(size)]
        return labels

    @functools.cached_property
    def _positions(self) -> dict[str, np.ndarray]:
        """The positions in the vector of each label and each name."""
        positions = {label: np.array([k]) for k, label in enumerate(self.labels)}
        start = 0
        for name, size in self.sizes.items():
            positions[name] = np.arange(start, start + (size or 1))
            start += 1 if size is None else size
        return positions

    def __len__(self) -> int:
        return len(self.labels)

    def __contains__(self, name: object) -> bool:
        return name in self._positions

    def where(self, name: str, error: type[Error] = ModelError) -> np.ndarray:
        """Return the positions of a name, or of one entry such as "henry[0]"."""
        if name not in self:
            raise unknown_name(name, self.kind, self.sizes, error)
        return self._positions[name]

    def select(self, names: Iterable[str] | str) -> np.ndarray:
        """Return the positions of one or several names, in that order and each once."""
        groups = [self.where(name) for name in ([names] if isinstance(names, str) else names)]
        return np.array(list(dict.fromkeys(k for positions in groups for k in positions)), int)

    def fill(self, base: ArrayLike, values: object, argument: str) -> np.ndarray:
        """Return a copy of `base`, a vector or one number, with the user's `values` put in.

        One number fills all entries of a name. `argument` names `values` in errors.
        """
        vector = np.full(len(self), base, float)
        for name, value in named(values, argument):
            positions = self.where(name)
            given = numbers(value, f"{argument}[{name!r}]")
            if len(given) not in (1, len(positions)):
                raise ModelError(f"{name} takes {len(positions)} value(s), but got {len(given)}.")
            if not np.isfinite(given).all():
                raise ModelError(f"{argument}[{name!r}] must be finite, not {value!r}.")
            vector[positions] = given
        return vector

    def magnitudes_from(self, values: object, default: ArrayLike, argument: str) -> np.ndarray:
        """Return non-negative magnitudes, which the user gave by name or as one number for all."""
        if values is None or hasattr(values, "items"):
            vector = self.fill(default, values, argument)
        else:
            vector = self.fill(default, dict.fromkeys(self.sizes, values), argument)
        if np.any(vector < 0):
            raise ModelError(f"{argument} must not be negative, but is {values!r}.")
        return vector

    def narrow(self, lower: np.ndarray, upper: np.ndarray, bounds: object) -> list[np.ndarray]:
        """Return [lower, upper], tightened by the user's `bounds`.

        `bounds` maps names to (lower, upper). None or an infinity leaves that side as it is.
        """
        lower, upper = lower.copy(), upper.copy()
        for name, pair in named(bounds, "bounds"):
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ModelError(f"The bounds of {name} must be (lower, upper), not {pair!r}.")
            positions = self.where(name)
            sides = (lower, pair[0], np.maximum), (upper, pair[1], np.minimum)
            for side, limit, tighter in sides:
                if limit is not None and not np.all(np.isinf(numbers(limit, name))):
                    limits = self.fill(0.0, {name: limit}, "bounds")
                    side[positions] = tighter(side, limits)[positions]
            if np.any(lower[positions] > upper[positions]):
                raise ModelError(f"The bounds {pair} leave {name} no value within its own bounds.")
        return [lower, upper]

    def unpack(self, vector: np.ndarray) -> dict[str, Value]:
        """Split a vector into floats and arrays by name."""
        return {
            name: float(vector[self.where(name)[0]]) if size is None else vector[self.where(name)]
            for name, size in self.sizes.items()
        }
