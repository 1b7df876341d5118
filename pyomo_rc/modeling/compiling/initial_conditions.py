"""A phase's initial conditions in symbols."""

import functools
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_rc.errors import ModelError
from pyomo_rc.kernel.graph import Graph, Term
from pyomo_rc.modeling.compiling.symbolic import Leaf, Translator
from pyomo_rc.modeling.reading.first_point import Conditions
from pyomo_rc.modeling.reading.leaves import variables_in
from pyomo_rc.modeling.reading.settings import Settings
from pyomo_rc.modeling.reading.tracks import Tracks


class Start:
    """`conditions.rows` as `residual(unknowns, v)`, translated when first needed."""

    def __init__(
        self, tracks: Tracks, settings: Settings, graph: Graph, v: list[int], conditions: Conditions
    ) -> None:
        self._tracks, self._settings, self._v, self.conditions = tracks, settings, v, conditions
        self._graph, self.unknowns = graph, graph.symbols(len(conditions.unknowns))

    @property
    def names(self) -> list[str]:
        """What sets the states, in the user's terms."""
        own = self.conditions
        alone = [own.rows[k] for k in own.needed if not self._repeats(own.rows[k])]
        fixed = [f"{data.name} = {data.value:g}" for data in own.fixed if data.value is not None]
        return fixed + [row.name for row in alone]

    def _repeats(self, row: Any) -> bool:
        """Whether an equation of the first point has the same variables as at the last."""
        track = self._tracks.where[id(row)][0]
        if row is track.last:
            return not track.inactive and track.phase is None
        used = (
            {
                self._tracks.where[id(v)][0]
                for v in variables_in(r.expr)
                if id(v) in self._tracks.where
            }
            for r in (row, track.last)
        )
        return next(used) == next(used)

    def _leaf(self) -> Leaf:
        settings = self._settings
        symbols = dict(zip(map(id, self.conditions.unknowns), self.unknowns, strict=True))
        for k, slot in enumerate(settings.slots):
            data = slot.track.first
            # An input that is fixed to another value at the first point steps right after it.
            if not (
                getattr(data, "fixed", False) and data is not slot.track.last and slot.first_differs
            ):
                symbols[id(data)] = self._v[k]

        def leaf(data: Any) -> Term:
            if id(data) in symbols:
                return symbols[id(data)]
            if (value := pyo.value(data, exception=False)) is None or not np.isfinite(value):
                raise ModelError(f"uses {data.name}, which has no finite value. Give it one.")
            return float(value)

        return leaf

    @functools.cached_property
    def residual(self) -> list[Term]:
        translate = Translator(self._graph, self._leaf(), lambda _: False)
        sides = ((row.name, *row.to_bounded_expression()[1:]) for row in self.conditions.rows)
        return [
            translate.difference(translate.within(name, a), translate.within(name, b))
            for name, a, b in sides
        ]
