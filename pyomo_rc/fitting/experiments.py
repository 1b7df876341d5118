"""Experiments as the user states them, and as a fit needs them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.data.reader import Record, read_record
from pyomo_rc.data.user_hints import MOST_CYCLES
from pyomo_rc.dynamics.cycle import CycleMap
from pyomo_rc.dynamics.results import start_state
from pyomo_rc.errors import DataError, Error, ModelError, listing, warn
from pyomo_rc.fitting.curves import Curve, last_time, tracks_of
from pyomo_rc.modeling.layout import Values, named
from pyomo_rc.modeling.system import System


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """One run of the plant or of a lab rig, for `fit_parameters`. It needs data, curves or both.

    Args:
        data: Its cycles: a table, a file or a run; see `read_data`.
        curves: Samples at any times, in the model's units: a dict from an output's name to a
            Series, or a DataFrame, indexed by the time since the experiment's start. Each is
            compared with the signal of that `Final`, `Mean`, `Peak` or `Sampled` at that instant.
            A constant curve of an input or a parameter sets it.
        inputs, parameters: Its own settings, over those of the fit. For a `local` parameter, the
            starting value.
        start: Its first state, as in `simulate`. The default is the fit's `start`. Without that,
            curves begin at the model's initial values, and cycles alone at their steady state.
        name: For tables, figures and messages. The default is "experiment 0", and so on.

    Raises:
        ModelError: If it has neither data nor curves, or its name is no text.
    """

    data: Any = None
    _: KW_ONLY
    curves: Any = None
    inputs: Values = None
    parameters: Values = None
    start: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.data is None and self.curves is None:
            raise ModelError("An Experiment needs data, curves or both.")
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise ModelError(f"The name of an Experiment must be a text, not {self.name!r}.")

    def __repr__(self) -> str:
        held = " and ".join(k for k in ("data", "curves") if getattr(self, k) is not None)
        return f"<Experiment{f' {self.name!r}' if self.name else ''} with {held}>"


@dataclass(frozen=True)
class Prepared:
    """An experiment that has been read and checked. Plain data has no `name`.

    Without data, the `record` has one row of settings and no measurement.
    """

    name: str | None
    vector: np.ndarray
    record: Record
    curves: list[Curve]
    start: Any

    @property
    def measured(self) -> np.ndarray:
        """The record by rows, and then each curve."""
        return np.concatenate([self.record.measured.ravel(), *(c.values for c in self.curves)])


def prepare(
    system: System, data: Any, vector: np.ndarray, start: Any, fitted: np.ndarray, local: np.ndarray
) -> list[Prepared]:
    """`fitted` and `local` are entries of the `vector`, which holds the settings of the fit."""
    listed = [data] if isinstance(data, Experiment) else data
    if not isinstance(listed, list | tuple):
        if len(local):
            raise ModelError("local needs a list of Experiments in place of the data.")
        if data is None:
            raise DataError("A fit needs data: a table, a file, a run or a list of Experiments.")
        return [_prepare(system, Experiment(data), None, vector, start, fitted, local)]
    if not listed or not all(isinstance(own, Experiment) for own in listed):
        raise DataError("A list must hold Experiments, such as [Experiment(a), Experiment(b)].")
    names = [own.name or f"experiment {k}" for k, own in enumerate(listed)]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ModelError(f"Several experiments are named {listing(sorted(repeated))}.")
    prepared = []
    for name, own in zip(names, listed, strict=True):
        try:
            prepared.append(_prepare(system, own, name, vector, start, fitted, local))
        except Error as error:
            error.args = (f"In {name}: {error}",)
            raise
    return prepared


def _prepare(
    system: System,
    experiment: Experiment,
    name: str | None,
    base: np.ndarray,
    start: Any,
    fitted: np.ndarray,
    local: np.ndarray,
) -> Prepared:
    layout = system.settings.layout
    given = [_curve(*item) for item in named(experiment.curves, "curves", DataError)]
    if len({curve.name for curve in given}) < len(given):
        raise DataError("Two curves have the same name.")
    curves, settings = ([c for c in given if (c.name in layout) == own] for own in (False, True))
    for curve in curves:
        tracks_of(system, curve.name)
    if experiment.curves is not None and not curves:
        outputs = listing(system.readout.layout.sizes)
        raise DataError(f"The curves hold no measurement. The outputs are {outputs}.")
    held = {curve.name: curve.values[0] for curve in settings if not np.ptp(curve.values)}
    if np.intersect1d(layout.select(curve.name for curve in settings), fitted).size:
        raise DataError("There is a curve for a parameter that is to be fitted. Drop it.")
    vector = system.vector(experiment.inputs, experiment.parameters, layout.fill(base, held, ""))
    if own := [layout.labels[k] for k in np.setdiff1d(fitted, local) if vector[k] != base[k]]:
        raise ModelError(
            f"{listing(own)} is fitted to all experiments, so none can have a value of its own. "
            "Name it in local=, or give its starting value to fit_parameters."
        )
    if experiment.data is None:
        nothing = np.full((1, len(system.readout.layout)), np.nan)
        record = Record(pd.RangeIndex(1, name="cycle"), vector[None], nothing, np.empty(0, int))
    else:
        record = read_record(experiment.data, system, vector)
    if np.intersect1d(record.given, fitted).size:
        raise DataError("The data has a column for a parameter that is to be fitted. Drop it.")
    for curve in settings:
        if curve.name not in held and not np.isin(layout.where(curve.name), record.given).all():
            raise DataError(
                f"{curve.name} is set from outside, and its curve varies. Drop it from the curves. "
                "Give its blocks in inputs=, or its values by cycle as a column of the data."
            )
    if (until := last_time(curves)) > MOST_CYCLES * system.durations(record.vectors[-1]).sum():
        raise DataError(
            f"The curves last until {until:g}, which is over {MOST_CYCLES:,} cycles. Count time "
            "from the experiment's start, in the model's unit."
        )
    start = start if experiment.start is None else experiment.start
    return Prepared(name, vector, record, curves, {} if start is None and curves else start)


def _curve(name: Any, series: Any) -> Curve:
    if not (isinstance(name, str) and isinstance(series, pd.Series)):
        raise DataError(f"The curve {name!r} must be a pandas Series, under an output's name.")
    if series.index.dtype.kind not in "iuf":
        raise DataError(
            f"The index of the curve {name} must hold numbers: the time since the experiment's "
            "start, in the model's unit."
        )
    if isinstance(series.index, pd.RangeIndex) and series.index.name is None and len(series) > 1:
        warn(
            f"The curve {name} is indexed by row numbers, which are taken as times. Use "
            "set_index('time'), or name the index if they are the times."
        )
    try:
        times, values = (own.to_numpy(float, na_value=np.nan) for own in (series.index, series))
    except (TypeError, ValueError):
        raise DataError(f"The curve {name} must hold numbers, or NaN for a gap.") from None
    times, values = times[~np.isnan(values)], values[~np.isnan(values)]
    if not len(values) or np.isinf(values).any():
        raise DataError(f"The curve {name} has {'an infinite' if len(values) else 'no'} value.")
    if len(wrong := times[~(np.isfinite(times) & (times >= 0))]):
        raise DataError(
            f"The curve {name} has a sample at the time {wrong[0]:g}. Time counts from 0, at the "
            "experiment's start."
        )
    order = np.argsort(times, kind="stable")
    return Curve(name, times[order], values[order])


def warn_of_idle_settings(
    model: CycleMap, experiments: Sequence[Prepared], base: np.ndarray
) -> None:
    """A setting that differs between rows, or from the fit's `base`, should have an effect."""
    system = model.system
    for own in experiments:
        system.check_rows(own.record.vectors)
        for k, cause in system.without_effect.items():
            if np.any(own.record.vectors[:, k] != own.vector[k]):
                warn(f"The column {system.settings.layout.labels[k]} has no effect: {cause}.")
    for k in system.initial_only:
        idle = []
        for own in experiments:
            first = own.record.vectors[0]
            if own.name is None or first[k] == base[k]:
                continue
            other = np.where(np.arange(len(base)) == k, base, first)
            a, b = (start_state(model, own.start, v, guess=True) for v in (first, other))
            if own.start is None or np.array_equal(a, b):
                idle.append(own.name)
        if idle:
            warn(
                f"{system.settings.layout.labels[k]} has no effect in {listing(idle)}: it enters "
                "only the initial condition, which a steady or a given start replaces. Pass "
                "start={} to begin at the model's initial values."
            )
