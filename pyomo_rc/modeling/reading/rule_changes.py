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
from pyomo_rc.modeling.reading.equivalence import is_same
from pyomo_rc.modeling.reading.time_dependence import TimedRule
from pyomo_rc.modeling.reading.tracks import Tracks
from pyomo_rc.pyomo_log import quiet_pyomo_log

_FRACTIONS = np.linspace(0.03, 0.97, 7)
"""Where a rule that depends on time is sampled, besides once between each two of its jumps."""


class RuleGuard:
    """Records samples of the rules, so that it can tell later whether they have changed.

    Args:
        tracks: Of the model.
        timed_rules: For each phase, the rules that depend on time.
        jumps: For each phase, the fractions at which they jump.
    """

    def __init__(
        self,
        tracks: Tracks,
        timed_rules: Sequence[Sequence[TimedRule]],
        jumps: Sequence[Sequence[float]],
    ) -> None:
        self._tracks = tracks
        self._timed_rules = timed_rules
        self._fractions = []
        for phase_jumps in jumps:
            edges = np.array([0, *phase_jumps, 1], float)
            self._fractions.append(np.append(_FRACTIONS, (edges[:-1] + edges[1:]) / 2))
        self._recorded = self._sample_timed_rules()

    def check(self) -> None:
        """Raise a `ModelError` if a rule has changed. Call this before the rules are used again."""
        if changed := self._changed_signals() + self._changed_equations():
            raise ModelError(
                f"The rule of {changed[0]} no longer gives what it gave when the Process was made: "
                "it reads something that has changed, such as an attribute of a module or a class. "
                "Pass that value to the rule, or make the Process again."
            )

    def _sample_timed_rules(self) -> dict[str, list[float]]:
        """Return fingerprints of each rule that depends on time, by its component's name."""
        samples = {}
        for phase, timed_rules in enumerate(self._timed_rules):
            time_set = self._tracks.times[phase]
            variables = self._tracks.of_kind(pyo.Var, phase) if timed_rules else []
            members = (track.last for track in variables)
            with rules.generic_values(members, fixed_too=True), quiet_pyomo_log():
                for rule in timed_rules:
                    samples[rule.component.name] = [
                        _fingerprint(rule, time_set, fraction)
                        for fraction in self._fractions[phase]
                    ]
        return samples

    def _changed_signals(self) -> list[str]:
        return [
            name
            for name, values in self._sample_timed_rules().items()
            if not np.array_equal(values, self._recorded[name], equal_nan=True)
        ]

    def _changed_equations(self) -> list[str]:
        """Build one member of each constraint and expression again, at its last time point."""
        changed = []
        for component, _, position in self._tracks.time_indexed:
            is_equation = component.ctype in rules.EQUATION_KINDS
            if is_equation and len(component) and rules.rule_of(component) is not None:
                index = max(component, key=lambda index: rules.time_in(index, position))
                member = component[index]
                built = rules.call(component, index, position, rules.time_in(index, position))
                if member.active and not is_same(member, built, {}):
                    changed.append(component.name)
        return changed


def _fingerprint(rule: TimedRule, time_set: Any, fraction: float) -> float:
    try:
        time = rules.aliased_time(time_set, fraction)
        return rules.fingerprint(rules.call(rule.component, rule.indices[-1], rule.position, time))
    except Exception:  # `find_features` has warned of it
        return np.nan
