"""Named scalars and arrays packed into one flat vector."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_rc.errors import Error, ModelError, unknown_name

Value = float | np.ndarray
Values = Any
"""A dict, or a pandas Series, from names to numbers or sequences of numbers."""


def numbers(value: Any, name: str, error: type[Error] = ModelError) -> np.ndarray:
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        return np.asarray(value, float).ravel()
    except (TypeError, ValueError):
        raise error(f"{name} must be a number or a list of numbers, not {value!r}.") from None


def named(values: Values, argument: str, error: type[Error] = ModelError) -> list[tuple[str, Any]]:
    if values is None:
        return []
    if not hasattr(values, "items"):
        raise error(f"{argument} must be a dict from names to values, not {values!r}.")
    return list(values.items())


@dataclass(frozen=True)
class Layout:
    """`sizes` maps each name to its length, or to None for a scalar. Entries are "name[0]"..."""

    kind: str
    sizes: Mapping[str, int | None]

    def __post_init__(self) -> None:
        labels: list[str] = []
        places = {}
        for name, size in self.sizes.items():
            places[name] = np.arange(len(labels), len(labels) + (size or 1))
            labels += [name] if size is None else [f"{name}[{k}]" for k in range(size)]
        entries = {label: np.array([k]) for k, label in enumerate(labels)}
        vars(self).update(_labels=labels, _places=entries | places)

    @property
    def labels(self) -> list[str]:
        return vars(self)["_labels"]

    def __len__(self) -> int:
        return len(self.labels)

    def __contains__(self, name: object) -> bool:
        return name in vars(self)["_places"]

    def where(self, name: str, error: type[Error] = ModelError) -> np.ndarray:
        """The positions of a name, or of one entry such as "henry[0]"."""
        if name not in self:
            raise unknown_name(name, self.kind, self.sizes, error)
        return vars(self)["_places"][name]

    def select(self, names: Iterable[str] | str) -> np.ndarray:
        found = [self.where(name) for name in ([names] if isinstance(names, str) else names)]
        return np.array(list(dict.fromkeys(k for places in found for k in places)), int)

    def fill(self, base: Any, values: Values, argument: str) -> np.ndarray:
        """A copy of `base`, a vector or a number, with `values` put in; one number fills a name."""
        vector = np.full(len(self), base, float)
        for name, value in named(values, argument):
            places, given = self.where(name), numbers(value, f"{argument}[{name!r}]")
            if len(given) not in (1, len(places)):
                raise ModelError(f"{name} takes {len(places)} value(s), but got {len(given)}.")
            if not np.isfinite(given).all():
                raise ModelError(f"{argument}[{name!r}] must be finite, not {value!r}.")
            vector[places] = given
        return vector

    def sizes_from(self, values: Any, default: Any, argument: str) -> np.ndarray:
        """Non-negative magnitudes, given as one number for all or by name."""
        if values is None or hasattr(values, "items"):
            vector = self.fill(default, values, argument)
        else:
            vector = self.fill(default, dict.fromkeys(self.sizes, values), argument)
        if np.any(vector < 0):
            raise ModelError(f"{argument} must not be negative, but is {values!r}.")
        return vector

    def narrow(self, lower: np.ndarray, upper: np.ndarray, bounds: Values) -> list[np.ndarray]:
        """Bounds tightened by `bounds`, which maps names to (lower, upper); None is open."""
        lower, upper = lower.copy(), upper.copy()
        for name, pair in named(bounds, "bounds"):
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ModelError(f"The bounds of {name} must be (lower, upper), not {pair!r}.")
            places = self.where(name)
            for side, limit, pick in zip(
                (lower, upper), pair, (np.maximum, np.minimum), strict=True
            ):
                if limit is not None and not np.all(np.isinf(numbers(limit, name))):
                    side[places] = pick(side, self.fill(0.0, {name: limit}, "bounds"))[places]
            if np.any(lower[places] > upper[places]):
                raise ModelError(f"The bounds {pair} leave {name} no value within its own bounds.")
        return [lower, upper]

    def unpack(self, vector: np.ndarray) -> dict[str, Value]:
        return {
            name: float(vector[self.where(name)[0]]) if size is None else vector[self.where(name)]
            for name, size in self.sizes.items()
        }
