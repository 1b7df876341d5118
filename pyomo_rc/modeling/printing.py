"""A Series of values by name that prints readably in any units."""

from collections.abc import Callable, Mapping

import pandas as pd


class _SignificantDigitsSeries(pd.Series):
    """Prints six significant digits.

    In a Series that also holds arrays, pandas prints six decimals, so a flow in m³/s shows as 0.0.
    """

    def to_string(self, *arguments: object, **options: object) -> str:
        return super().to_string(*arguments, **{"float_format": "{:.6g}".format} | options)

    def __repr__(self) -> str:
        return self.to_string(name=True, dtype=True, max_rows=pd.get_option("display.max_rows"))

    def __reduce__(self) -> tuple[Callable[..., pd.Series], tuple[object, ...]]:
        return series, (dict(self), self.name)


def series(values: Mapping[str, object], name: str) -> pd.Series:
    """Make a Series of scalars and arrays by name."""
    plain = pd.Series(values, name=name)
    return _SignificantDigitsSeries(plain) if plain.dtype == object and len(plain) else plain
