"""Translate a phase's equations, output signals and inequalities at its collocation points.

If no rule depends on time, or all are formulas in it, the model's last time point stands for all.
Otherwise each point of the discretized model is read, and `recording` merges them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_rc.errors import ModelError, listing
from pyomo_rc.kernel.graph import Term
from pyomo_rc.modeling.compiling.inequalities import Side, active_sides
from pyomo_rc.modeling.compiling.recording import (
    Recorder,
    Recordings,
    select_by_form,
    union_by_form,
)
from pyomo_rc.modeling.compiling.symbols import PhaseSymbols
from pyomo_rc.modeling.reading.checks import COLLOCATION_SUFFIX, active_equations
from pyomo_rc.modeling.reading.snapshot import ModelSnapshot
from pyomo_rc.modeling.reading.time_formulas import formulas_at
from pyomo_rc.modeling.reading.tracks import Track, Tracks
from pyomo_rc.modeling.translator import Translator


@dataclass(frozen=True)
class PointTerms:
    """What holds at each collocation point of a phase.

    Attributes:
        equation_names, residuals: Of the equalities.
        signals: The value of each output signal.
        margins: The margin of each of `PointReader.sides`.
        divisors: The terms that the equalities and signals divide by. Each is 0 at the points
            where nothing is divided by it.
        table_symbols: Stand for the numbers that differ between the points.
        table: (points, table_symbols). Their values.
    """

    equation_names: list[str]
    residuals: list[Term]
    signals: list[Term]
    margins: list[Term]
    divisors: list[Term]
    table_symbols: list[int] = field(default_factory=list)
    table: np.ndarray = field(default_factory=lambda: np.empty((1, 0)))


class PointReader:
    """Reads one phase from `source`, which follows the model itself or a discretized copy.

    Attributes:
        sides: The sides of the inequalities that are active at any collocation point.
    """

    def __init__(
        self,
        snapshot: ModelSnapshot,
        source: Tracks,
        phase: int,
        signals: Sequence[Track],
        symbols: PhaseSymbols,
    ) -> None:
        self._tracks = snapshot.tracks
        self._timing = snapshot.timings[phase]
        self._source = source
        self._phase = phase
        self._signals = signals
        self._symbols = symbols
        time_set = source.times[phase]
        self._times = [time_set.last()] if source is snapshot.tracks else list(time_set)[1:]
        self.sides: list[Side] = active_sides(source, phase, self._times)

    def read(self) -> PointTerms:
        """Return terms that hold at all collocation points."""
        if len(self._times) == 1 and not self._timing.is_pointwise:
            time = self._times[0]
            return self._read_point(self._symbols.translator(self._source, time), time)
        return self._read_each_point()

    def _read_each_point(self) -> PointTerms:
        graph = self._symbols.graph
        recordings = Recordings(graph)
        names: list[str] = []
        for time in self._times:
            recorder = self._symbols.translator_of_kind(Recorder, self._source, time)
            point = self._read_point(recorder, time)
            if time == self._times[0]:
                names = point.equation_names
            elif len(point.equation_names) != len(names):
                skipped = sorted(set(point.equation_names) ^ set(names))
                raise ModelError(
                    f"{listing(skipped)} is skipped at some times (near t = {time:g}). An equation "
                    "may be skipped only at the first time point."
                )
            groups = point.residuals, point.signals, point.margins, point.divisors
            recordings.add(recorder, groups)
        by_form, table_symbols, table = recordings.replay()
        residuals, signals, margins, divisors = by_form[0]
        if len(by_form) > 1:
            form = table_symbols[-1]
            residuals, signals, margins = (
                [select_by_form(graph, form, terms) for terms in zip(*group, strict=True)]
                for group in zip(*(results[:-1] for results in by_form), strict=True)
            )
            divisors = union_by_form(graph, form, [results[-1] for results in by_form])
        return PointTerms(names, residuals, signals, margins, divisors, table_symbols, table)

    def _read_point(self, translate: Translator, time: float) -> PointTerms:
        source = self._source
        if self._timing.has_formulas:
            translate.aliases = formulas_at(source, self._phase, time, self._timing.rules)

        def with_formula(constraint: Any) -> Any:
            return translate.aliases.get(id(constraint), constraint)

        names, residuals = [], []
        for phase, at in ((self._phase, time), (None, None)):  # then those without a time index
            for track in active_equations(source, phase, at):
                if not self._is_collocation(track):
                    names.append(track.name)
                    residuals.append(translate.residual(track.name, with_formula(track.data[at])))
        signals = []
        for signal in self._signals:
            member = source.by_key[signal.key].at(time)
            if member is None:
                raise ModelError(f"The output signal {signal.name} is undefined at t = {time:g}.")
            signals.append(translate.within(signal.name, member))
        divisors = dict.fromkeys(term for term in translate.divisors if not isinstance(term, float))
        margins = [
            side.margin(translate, with_formula(side.track.active_at(time))) for side in self.sides
        ]
        return PointTerms(names, residuals, signals, margins, list(divisors))

    def _is_collocation(self, track: Track) -> bool:
        """Whether Pyomo added this equation to discretize time. The kernel has its own."""
        is_new = track.key not in self._tracks.by_key
        return is_new and track.local_name.endswith(COLLOCATION_SUFFIX)
