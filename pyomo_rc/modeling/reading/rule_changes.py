"""Notice if a rule no longer gives what it gave when the `Process` was made.

The rules are snapshots (see `rebinding`), but some things cannot be copied: a module's or a class's
attribute, a file, a random number.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.reading import rules
from pyomo_rc.modeling.reading.time_dependence import TimedRule, is_same
from pyomo_rc.modeling.reading.tracks import Tracks
from pyomo_rc.pyomo_log import quiet_pyomo_log

_SHARES = np.linspace(0.03, 0.97, 7)
"""Of a phase: where a rule that looks at time is compared, and between its jumps too."""


class Witness:
    """`timed` holds the rules that look at time, and `jumps` where they jump, by phase."""

    def __init__(
        self, tracks: Tracks, timed: Sequence[Sequence[TimedRule]], jumps: Sequence[Sequence[float]]
    ) -> None:
        self._tracks, self._timed = tracks, timed
        self._shares = [
            np.append(_SHARES, np.convolve([0, *own, 1], [0.5] * 2, "valid")) for own in jumps
        ]
        self._first = self._signals()

    def _signals(self) -> dict[str, list[float]]:
        found = {}
        for phase, timed in enumerate(self._timed):
            variables = (track.last for track in self._tracks.of_kind(pyo.Var, phase) if timed)
            time = self._tracks.times[phase]
            with rules.generic_values(variables, fixed_too=True), quiet_pyomo_log():
                for rule in timed:
                    own = [_fingerprint(rule, time, share) for share in self._shares[phase]]
                    found[rule.component.name] = own
        return found

    def _changed(self) -> list[str]:
        changed = [
            name
            for name, values in self._signals().items()
            if not np.array_equal(values, self._first[name], equal_nan=True)
        ]
        for component, _, position in self._tracks.timed:
            is_equation = component.ctype in (pyo.Constraint, pyo.Expression)
            if is_equation and len(component) and rules.rule_of(component) is not None:
                index, data = max(component.items(), key=lambda p: rules.time_in(p[0], position))
                built = rules.call(component, index, position, rules.time_in(index, position))
                changed += [component.name] * (data.active and not is_same(data, built, {}))
        return changed

    def check(self) -> None:
        """Call this before the rules are used again."""
        if changed := self._changed():
            raise ModelError(
                f"The rule of {changed[0]} no longer gives what it gave when the Process was made: "
                "it reads something that has changed, such as an attribute of a module or a class. "
                "Pass that value to the rule, or make the Process again."
            )


def _fingerprint(rule: TimedRule, time: Any, share: float) -> float:
    try:
        at = rules.stand_in(time, share)
        return rules.fingerprint(rules.call(rule.component, rule.indices[-1], rule.position, at))
    except Exception:  # `signals` has warned of it
        return np.nan
