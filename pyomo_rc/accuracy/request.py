"""The accuracy that a job asks for, from its arguments `tolerance=` and `check_grid=`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_rc.accuracy.solutions import Solution
from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.layout import Layout

WARNS_ABOVE = 7e-4
"""A larger relative error warns. One of 1e-3 must do so even if its estimate is 30 % too low."""
DEFAULT_TARGET = 1e-4
"""Without a tolerance, an automatic mesh is refined until its relative error is below this."""

Tolerance = float | Mapping[str, float] | None
"""A relative tolerance: one for all outputs, or by output name."""


@dataclass(frozen=True)
class Request:
    """The accuracy that is asked for.

    Attributes:
        tolerance: The errors that must be reached. Any grid may be refined for that.
        check: Whether errors are estimated at all.
        target: The error in time that automatic meshes aim at, for outputs without a tolerance.
    """

    tolerance: Tolerance = None
    check: bool = True
    target: float = DEFAULT_TARGET

    def __post_init__(self) -> None:
        given = self.tolerance
        if given is None:
            return
        values = [value for _, value in given.items()] if hasattr(given, "items") else [given]
        for value in values:
            if not (isinstance(value, int | float) and 0 < value < 1):
                raise ModelError(f"tolerance must lie between 0 and 1, not {value!r}.")
        if not self.check:
            raise ModelError("A tolerance needs the check: leave out check_grid=False.")

    @property
    def common_tolerance(self) -> float | None:
        """The tolerance, if it is one number for all outputs."""
        return self.tolerance if isinstance(self.tolerance, int | float) else None

    def named_tolerances(self, outputs: Layout) -> np.ndarray:
        """The tolerances that were given by name, of shape (outputs,); NaN for the others."""
        return outputs.fill(np.nan, None if self.common_tolerance else self.tolerance, "tolerance")

    def tolerances(self, solution: Solution) -> np.ndarray:
        """Each output's tolerance, relative to `solution.scales`; infinite if it has none.

        One that was given by name refers to the output's individual scale, and is converted.
        """
        if self.tolerance is None or self.common_tolerance or not len(solution.cycle.outputs):
            return np.full(len(solution.labels), self.common_tolerance or np.inf)
        named = self.named_tolerances(solution.model.system.readout.layout)
        scales = solution.all_scales
        return np.where(np.isnan(named), np.inf, named * scales.individual / scales.reference)
