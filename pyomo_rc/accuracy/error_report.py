"""The estimated errors of a solution, and the warnings and exceptions that report them."""

import dataclasses
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from pyomo_rc.accuracy.plausibility import implausibilities
from pyomo_rc.accuracy.request import DEFAULT_TARGET, WARNS_ABOVE, Request
from pyomo_rc.accuracy.solutions import Solution
from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.result_schema import ResultData
from pyomo_rc.errors import ConvergenceError, attach_partial, listing, warn
from pyomo_rc.modeling.process import fineness_of

_RIPPLE = 0.01
"""A profile of high order ripples behind a sharp front. It may leave its bounds by this fraction of
its nominal value without a warning."""
_HARMLESS_RIPPLE = 0.1
"""It may leave them by this fraction if the outputs are accurate all the same."""

S = TypeVar("S", bound=Solution, covariant=True)
M = TypeVar("M", bound=Solution)


@dataclass(frozen=True)
class ErrorReport(Generic[S]):
    """A solution with its estimated errors, which are relative to `solution.scales`.

    An error is NaN if it is unknown, and infinite if a finer grid behaves in another way.

    Attributes:
        solution: The solution that the errors belong to.
        request: The accuracy that was asked for.
        time: The errors from the meshes in time, of shape (outputs,).
        space: The errors from the grid in space, likewise.
        space_unchecked: Why space was not checked on a finer grid, if it should have been.
        stop_reason: What ended the refinement short of its target, if anything did.
        adapted: Whether time elements were added on the way to this solution.
        remarks: Further sentences for the warning that the result depends on the grid.
    """

    solution: S
    request: Request
    time: np.ndarray
    space: np.ndarray
    space_unchecked: str | None = None
    stop_reason: str | None = None
    adapted: bool = False
    remarks: tuple[str, ...] = ()

    @property
    def total(self) -> np.ndarray:
        """The sum of both errors. An unknown error in space counts as 0."""
        return self.time + np.nan_to_num(self.space, posinf=np.inf)

    def with_remark(self, remark: str) -> "ErrorReport[S]":
        """The same report with one more sentence for its warning."""
        return dataclasses.replace(self, remarks=(*self.remarks, remark))

    def for_member(self, member: M) -> "ErrorReport[M]":
        """The same errors, as the report on one member of a group."""
        return ErrorReport(
            member,
            self.request,
            self.time,
            self.space,
            self.space_unchecked,
            self.stop_reason,
            self.adapted,
            self.remarks,
        )

    def stored_data(self) -> ResultData:
        """The entries that a result stores: its grid, and the errors in the outputs' units."""
        errors = self.time + self.space
        if self.request.check:
            errors = errors * self.solution.scales
        return {
            "fineness": fineness_of(self.solution.process),
            "adapted": self.adapted,
            "error_estimates": errors[: len(self.solution.cycle.outputs)],
        }

    def conclude(
        self, subject: str, result: object, remedy: str = "Pass tolerance=", grid_only: bool = False
    ) -> None:
        """Tell the user what is wrong with the solution, if anything is.

        Args:
            subject: What the messages call the result, such as "steady state".
            result: What the exception holds in `partial`.
            remedy: The advice for a grid that is too coarse.
            grid_only: Report the grid's errors only, and not broken bounds and the like.

        Raises:
            ConvergenceError: If a tolerance was not met.
        """
        tolerance = self.request.common_tolerance
        is_inaccurate = self.solution.worst(self.total) > max(DEFAULT_TARGET, tolerance or 0.0)
        if not grid_only:
            ripple = _RIPPLE if is_inaccurate else _HARMLESS_RIPPLE
            for message in self.solution.implausibilities(tolerance or WARNS_ABOVE, ripple):
                warn(message)
        if not self.request.check:
            return
        tolerances = self.request.tolerances(self.solution)
        if failures := self._describe_errors_above(tolerances, show_allowed=True):
            error = ConvergenceError(
                f"The tolerance{f' of {tolerance:g}' if tolerance else ''} was not reached: "
                f"{failures}. {self.space_unchecked or self.stop_reason or ''}"
            )
            attach_partial(error, result, "values on the finest grid")
            raise error
        self._warn_of_grid(subject, remedy, np.where(np.isinf(tolerances), WARNS_ABOVE, np.inf))

    def _warn_of_grid(self, subject: str, remedy: str, thresholds: np.ndarray) -> None:
        large_errors = self._describe_errors_above(thresholds)
        remarks = [*self.solution.remarks(), *self.remarks]
        if large_errors or remarks:
            head = (
                f"The {subject} depends on the grid{f': {large_errors}' if large_errors else ''}."
            )
            advice = self.space_unchecked or f"{remedy}, or build a finer grid."
            warn(" ".join([head, *remarks, advice]))
        elif self.space_unchecked and np.isnan(self.space).any():
            warn(f"The error of the {subject} in space is unknown. {self.space_unchecked}")

    def _describe_errors_above(self, allowed: np.ndarray, show_allowed: bool = False) -> str | None:
        """A clause on the outputs whose errors are too large, worst first; None if there are none.

        An array-valued output is represented by its worst entry.
        """
        labels = self.solution.labels
        errors = np.where(self.solution.watched, self.total, 0.0)
        failing = np.flatnonzero(errors > allowed)
        worst_entries: dict[str, int] = {}
        for k in failing[np.argsort(-errors[failing])]:
            worst_entries.setdefault(labels[k].split("[")[0], k)
        if not worst_entries:
            return None
        worst = next(iter(worst_entries.values()))
        source = "time" if self.time[worst] >= errors[worst] / 2 else "space"
        if np.isinf(errors[worst]):
            return f"no estimate of its error exists, as a finer grid in {source} acts otherwise"
        verb = "may be off by" if source == "space" and self.space_unchecked else "is off by about"
        scales = self.solution.scales
        clauses = []
        for k in worst_entries.values():
            if show_allowed:
                comparison = f"{allowed[k] * scales[k]:.2g} is allowed"
            else:
                comparison = f"{errors[k]:.1e} of its scale"
            clauses.append(f"{labels[k]} {verb} {errors[k] * scales[k]:.2g} ({comparison})")
        return f"{listing(clauses, 3)}, mostly from the grid in {source}"


def warn_if_implausible(model: CycleMap, cycle: Cycle) -> None:
    """Warn of broken bounds and the like, in a cycle whose errors are not estimated."""
    for message in implausibilities(model, cycle, WARNS_ABOVE, _HARMLESS_RIPPLE):
        warn(message)
