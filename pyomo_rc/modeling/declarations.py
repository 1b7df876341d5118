"""What a user declares about a cycle: its phases, inputs and outputs."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from pyomo_rc.errors import ModelError, whole_number

MOST_ELEMENTS = 10_000
MOST_SAMPLES = 10_000

Bounds = tuple[float | None, float | None]


class _Default(int):
    """A number of elements that the user did not choose, so that it is only a start."""


_FIRST_ELEMENTS = _Default(10)


@dataclass(frozen=True, eq=False)
class Phase:
    """One stretch of the cycle, with its own time set and the equations indexed by it.

    Args:
        time: A `ContinuousSet` that is not yet discretized.
        elements: The number of Radau elements, or their edges as fractions of the phase. Edges
            are added where input blocks change, where a rule jumps, and at the set's own points.
        points: Collocation points per element.
        duration: The real length of the phase in the model's time unit: a number, a Param, a Var
            or an expression of them. The default is the span of `time`. Write derivatives in real
            time; the library stretches the set.
        carry: How the next phase starts, as pairs or a dict of (state, expression). Either
            `(m.c[0], 0.5 * m.c[2])`, from this phase's last time point to the next one's first, or
            whole components with the same other indices, `{m.b.T: m.a.T}`. A state that is not
            listed takes the end value of its namesake.
        name: For messages and figures.
        adapt: Whether a solve may add elements where its solution needs them. By default it may
            if you leave `elements` out.
        jumps: The times, on the scale of `time`, at which a given signal jumps. Each becomes an
            element edge. Most jumps are found without this.
        until: Ends the phase when an inequality first holds, written at its last time point:
            `m.T[1] >= m.T_high`. Of a list, the first to hold ends it. A phase that starts with
            one holding is skipped. `duration` is then a first guess; if it is a mutable Param of
            this phase's own, it stands for the duration found, here and in later phases.
        longest: With `until`, the phase ends after this duration at the latest.
        autonomous: The cycle is a free-running oscillation, and `duration` a first guess of its
            period. It starts where `until` begins to hold; by default, where a state peaks.
    """

    time: Any
    _: KW_ONLY
    elements: int | Sequence[float] = _FIRST_ELEMENTS
    points: int = 3
    duration: Any = None
    carry: Any = None
    name: str | None = None
    adapt: bool | None = None
    jumps: Sequence[float] | None = None
    until: Any = None
    longest: Any = None
    autonomous: bool = False

    def __post_init__(self) -> None:
        if self.autonomous not in (True, False):
            raise ModelError(f"autonomous must be True or False, not {self.autonomous!r}.")
        if self.longest is not None and (self.until is None or self.autonomous):
            raise ModelError("longest needs until=, in a phase that is not autonomous.")
        whole_number(self.points, "points", most=9)
        if self.adapt is None:
            object.__setattr__(self, "adapt", self.elements is _FIRST_ELEMENTS)
        if np.ndim(self.elements) == 0:
            count = whole_number(self.elements, "elements", most=MOST_ELEMENTS)
            object.__setattr__(self, "elements", count)
            return
        edges = np.asarray(self.elements, float)
        whole_number(len(edges) - 1, "The number of elements", most=MOST_ELEMENTS)
        if not (edges[0] == 0 and abs(edges[-1] - 1) < 1e-9 and np.all(np.diff(edges) > 0)):
            raise ModelError("Element edges must rise from 0 to 1, as fractions of the phase.")


@dataclass(frozen=True, eq=False)
class Input:
    """A quantity that is set from outside, constant over each of `blocks` equal parts of its phase.

    Args:
        variable: A Var indexed by time alone, or a slice such as `m.feed[:, "A"]`. A Var or a
            mutable Param without a time index holds for the whole cycle, and may be a phase's
            `duration`. Bounds come from the Var.
        blocks: The number of values per cycle.
        value: The nominal value, one or one per block. The default is the Var's value.
        units: A label for results, if the Var has no Pyomo units.
    """

    variable: Any
    _: KW_ONLY
    blocks: int = 1
    value: float | Sequence[float] | None = None
    units: str | None = None

    def __post_init__(self) -> None:
        whole_number(self.blocks, "blocks", most=MOST_ELEMENTS)


@dataclass(frozen=True, eq=False)
class Output:
    """Base of the outputs. `signal` is a Var or Expression indexed by time, or a slice of one.

    A signal with further indices gives an array. `units` labels the results. `bounds` says what
    the output can physically be, as (lower, upper): a controller never believes a reading outside.
    """

    signal: Any
    _: KW_ONLY
    units: str | None = None
    bounds: Bounds | None = None


class Mean(Output):
    """The time mean of a signal over its phase, or the mean of another output's entries."""


class Integral(Output):
    """The integral of a signal over the real time of its phase, such as an amount from a flow."""


@dataclass(frozen=True, eq=False)
class Duration(Output):
    """How long a `phase` lasts, by its name or its time set. Of a list, the sum; of None, the
    period.

    `Ratio(Integral(m.flow), Duration())` is an amount per unit of the whole cycle's time.
    """

    signal: Any = field(default=None, init=False, repr=False)
    phase: Any = None


class Final(Output):
    """The value of a signal at the end of its phase."""


class Peak(Output):
    """The largest value of a signal, over its phase's time points and all its other indices.

    A list of signals, from any phases, gives the largest of them all.
    """


class Sum(Output):
    """The sum of a list of outputs, entry by entry, such as the `Mean`s of several phases."""


@dataclass(frozen=True, eq=False)
class Sampled(Output):
    """A signal at 1/n, 2/n, ..., n/n of its phase, as an array; further indices vary fastest."""

    samples: int = 10

    def __post_init__(self) -> None:
        whole_number(self.samples, "samples", most=MOST_SAMPLES)


@dataclass(frozen=True, eq=False)
class Ratio(Output):
    """One output over another, entry by entry. A plain signal stands for its `Mean`.

    The ratio is 0 where the denominator is exactly 0, and a vanishing denominator warns.
    """

    denominator: Any
