"""What a user declares about a cycle: its phases, inputs and outputs.

These classes only hold the declarations and check their plain numbers. `reading/snapshot.py`
matches them with the model.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from pyomo_rc.errors import ModelError, whole_number

MOST_ELEMENTS = 10_000
"""The largest number of time elements in a phase."""
MOST_SAMPLES = 10_000
"""The largest number of samples in a `Sampled` output."""
_MOST_POINTS = 9
"""The largest number of collocation points in an element."""
_INITIAL_ELEMENTS = 10
"""The elements that a phase starts with if the user leaves their number open."""

Bounds = tuple[float | None, float | None]
"""(lower, upper), where None means no bound."""


@dataclass(frozen=True, eq=False)
class Phase:
    """One stretch of the cycle, with its own time set and the equations indexed by it.

    Args:
        time: A `ContinuousSet` that is not yet discretized.
        elements: The number of Radau elements, or their edges as fractions of the phase. Edges
            are added where input blocks change, where a rule jumps, and at the set's own points.
            None starts with 10 elements and, unless `adapt` is False, lets solves add more.
        points: The number of collocation points per element, from 1 to 9.
        duration: The real length of the phase in the model's time unit: a number, a Param, a Var
            or an expression of them. The default is the span of `time`. Write derivatives in real
            time; the library stretches the set.
        carry: How the next phase starts, as pairs or a dict of (state, expression). Either
            `(m.c[0], 0.5 * m.c[2])`, from this phase's last time point to the next one's first, or
            whole components with the same other indices, `{m.b.T: m.a.T}`. A state that is not
            listed takes the end value of the state with the same name.
        name: The name in messages and figures. The default is that of the time set.
        adapt: Whether a solve may add elements where its solution needs them. By default it may
            if `elements` is None.
        jumps: The times, on the scale of `time`, at which a given signal jumps. Each becomes an
            element edge. Most jumps are found without this.
        until: Ends the phase when an inequality first holds, written at its last time point:
            `m.T[1] >= m.T_high`. Of a list, the first to hold ends it. A phase that starts with
            one holding is skipped. `duration` is then a first guess. If it is a mutable Param that
            only this phase has as its duration, it stands for the actual duration, here and in
            later phases.
        longest: With `until`, the phase ends after this duration at the latest.
        autonomous: The cycle is a free-running oscillation, and `duration` a first guess of its
            period. It starts where `until` begins to hold; by default, where a state peaks.

    Raises:
        ModelError: If `elements` or `points` is out of range, or `longest` comes without `until`.

    Examples:
        A tank fills at 0.5 per minute for 4 minutes. Half of it is drained between cycles.

        >>> import pyomo.environ as pyo
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> import pyomo_rc as rc
        >>> m = pyo.ConcreteModel()
        >>> m.t = ContinuousSet(bounds=(0, 1))
        >>> m.level = pyo.Var(m.t, initialize=0.0)
        >>> m.rise = DerivativeVar(m.level, wrt=m.t)
        >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == 0.5)
        >>> filling = rc.Phase(m.t, duration=4.0, carry=[(m.level[0], 0.5 * m.level[1])])
        >>> process = rc.Process(m, filling, outputs={"full": rc.Final(m.level)})
        >>> print(round(rc.solve_css(process).outputs["full"], 6))
        4.0
    """

    time: Any
    _: KW_ONLY
    elements: int | Sequence[float] | None = None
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
        whole_number(self.points, "points", most=_MOST_POINTS)
        # The defaults are filled in, so that the attributes say what applies.
        if self.adapt is None:
            object.__setattr__(self, "adapt", self.elements is None)
        object.__setattr__(self, "elements", _checked_elements(self.elements))


def _checked_elements(elements: int | Sequence[float] | None) -> int | Sequence[float]:
    """Return the number of elements as an int, or their edges as they were given."""
    if elements is None:
        return _INITIAL_ELEMENTS
    if np.ndim(elements) == 0:
        return whole_number(elements, "elements", most=MOST_ELEMENTS)
    edges = np.asarray(elements, float)
    whole_number(len(edges) - 1, "The number of elements", most=MOST_ELEMENTS)
    if not (edges[0] == 0 and abs(edges[-1] - 1) < 1e-9 and np.all(np.diff(edges) > 0)):
        raise ModelError("Element edges must rise from 0 to 1, as fractions of the phase.")
    return elements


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

    Raises:
        ModelError: If `blocks` is not a whole number from 1 to 10,000.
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
    """The base class of the outputs, each of which reduces a signal over a cycle to numbers.

    Args:
        signal: A Var or Expression indexed by time, or a slice of one. A signal with further
            indices gives an array.
        units: A label for results. The default is the signal's Pyomo units.
        bounds: What the output can physically be, as (lower, upper). A controller never believes
            a reading outside them.
    """

    signal: Any
    _: KW_ONLY
    units: str | None = None
    bounds: Bounds | None = None


class Mean(Output):
    """The time mean of a signal over its phase, or the mean of another output's entries.

    Args:
        signal: A Var or Expression indexed by time, a slice of one, or another output. A signal
            with further indices gives an array.
        units: A label for results. The default is the signal's Pyomo units.
        bounds: The physical range (lower, upper), outside which a controller believes no reading.
    """


class Integral(Output):
    """The integral of a signal over the real time of its phase, such as an amount from a flow.

    Args:
        signal: A Var or Expression indexed by time, or a slice of one. A signal with further
            indices gives an array.
        units: A label for results. The default is the signal's units times those of time.
        bounds: The physical range (lower, upper), outside which a controller believes no reading.
    """


@dataclass(frozen=True, eq=False)
class Duration(Output):
    """How long a phase lasts, or the whole cycle.

    `Ratio(Integral(m.flow), Duration())` is an amount per unit of the whole cycle's time.

    Args:
        phase: A phase, its name or its time set. A list gives the sum, and None the period.
        units: A label for results. The default is the unit of time.
        bounds: The physical range (lower, upper), outside which a controller believes no reading.
    """

    signal: Any = field(default=None, init=False, repr=False)
    phase: Any = None


class Final(Output):
    """The value of a signal at the end of its phase.

    A single member such as `m.c[0]` stands for its whole signal, so it too gives the value at the
    end. Unless it is the member at the end, the `Process` warns of that.

    Args:
        signal: A Var or Expression indexed by time, or a slice of one. A signal with further
            indices gives an array.
        units: A label for results. The default is the signal's Pyomo units.
        bounds: The physical range (lower, upper), outside which a controller believes no reading.
    """


class Peak(Output):
    """The largest value of a signal, over its phase's time points and all its other indices.

    Args:
        signal: A Var or Expression indexed by time, or a slice of one. A list of signals, from any
            phases, gives the largest of them all.
        units: A label for results. The default is the signal's Pyomo units.
        bounds: The physical range (lower, upper), outside which a controller believes no reading.
    """


class Sum(Output):
    """The sum of several outputs, entry by entry, such as the `Mean`s of several phases.

    Args:
        signal: A list of outputs of equal length.
        units: A label for results. The default is that of the first output.
        bounds: The physical range (lower, upper), outside which a controller believes no reading.
    """


@dataclass(frozen=True, eq=False)
class Sampled(Output):
    """A signal at 1/n, 2/n, ..., n/n of its phase, as an array.

    Args:
        signal: A Var or Expression indexed by time, or a slice of one. Its further indices vary
            fastest in the array.
        samples: The number n of samples.
        units: A label for results. The default is the signal's Pyomo units.
        bounds: The physical range (lower, upper), outside which a controller believes no reading.

    Raises:
        ModelError: If `samples` is not a whole number from 1 to 10,000.
    """

    samples: int = 10

    def __post_init__(self) -> None:
        whole_number(self.samples, "samples", most=MOST_SAMPLES)


@dataclass(frozen=True, eq=False)
class Ratio(Output):
    """One output over another, entry by entry.

    The ratio is 0 where the denominator is exactly 0, and a vanishing denominator warns.

    Args:
        signal: The numerator: an output, or a plain signal, which stands for its `Mean`.
        denominator: Likewise, with one entry or as many as the numerator.
        units: A label for results. The default is the quotient of the two sides' units.
        bounds: The physical range (lower, upper), outside which a controller believes no reading.
    """

    denominator: Any
