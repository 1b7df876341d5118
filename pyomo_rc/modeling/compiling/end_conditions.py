"""The event functions, or *levels*, of a phase that ends by itself.

The phase ends when one of its levels rises to 0. `dynamics/levels.py` finds that moment by changing
the duration, over which the same mesh is stretched. So the solution in real time must not depend on
that duration, which is checked here.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_rc.errors import ModelError
from pyomo_rc.kernel.function import depends_on
from pyomo_rc.kernel.graph import Op, Term
from pyomo_rc.modeling.compiling.structure import DAE, oscillating_state, without_slopes
from pyomo_rc.modeling.compiling.symbols import PhaseSymbols


def until_role(phase_name: str) -> str:
    """Return the subject of an error message about a phase's `until`."""
    return f"until of phase {phase_name}, which is written at its last time point,"


def check_independent_of_duration(
    dae: DAE,
    symbols: PhaseSymbols,
    conditions: list[Term],
    signals: Sequence[Term],
    is_mesh_specific: bool,
) -> None:
    """Refuse conditions that use the phase's duration, and rules that use its stretched time.

    A term may use time if it also uses the duration, since `t * duration` is the real time.
    """
    assert symbols.ending is not None
    graph, duration = dae.graph, [int(symbols.duration)]
    is_autonomous = symbols.ending.is_autonomous
    # A derivative is a slope over the duration. With slopes of 0, that use of it drops out.
    at_rest = graph.substitution(dict.fromkeys(dae.slope, 0.0))
    if depends_on(graph, at_rest(conditions), duration).any():
        raise ModelError(
            f"{until_role(dae.name)} uses the phase's own duration. Pass longest= to limit that."
        )
    terms = at_rest([*dae.residual, *signals])
    uses_time = depends_on(graph, terms, dae.given)
    uses_duration = depends_on(graph, terms, duration)
    if is_mesh_specific or np.any(uses_time & (is_autonomous | ~uses_duration)):
        hint = "" if is_autonomous else " Or use t * duration, with a mutable Param as duration=."
        raise ModelError(
            f"Phase {dae.name} ends by itself, but a rule depends on its time set, which is "
            "stretched over a duration that nobody knows in advance. Count the time with a "
            f"state instead.{hint}"
        )


def event_functions(dae: DAE, symbols: PhaseSymbols, conditions: list[Term]) -> list[Term]:
    """Return the levels: those of the user's `conditions`, and then that of a longest duration.

    An oscillation without a condition ends where one of its states peaks, so its level is -dx/dt.
    """
    assert symbols.ending is not None
    graph = dae.graph
    if not conditions:
        derivative = graph.apply(Op.DIV, dae.slope[oscillating_state(dae)], symbols.stretch)
        conditions = [graph.apply(Op.NEG, derivative)]
    levels = without_slopes(dae, conditions)
    if symbols.ending.longest is not None:
        levels.append(graph.apply(Op.SUB, symbols.duration, symbols.longest))
    return levels
