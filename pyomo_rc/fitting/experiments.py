"""`Experiment`, in which users state one run, and its reading and checking for a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyomo_rc.data.reader import Record, read_record
from pyomo_rc.data.sources import DataSource
from pyomo_rc.data.user_hints import MOST_CYCLES
from pyomo_rc.dynamics.cycle import CycleMap
from pyomo_rc.dynamics.results import Result, start_state
from pyomo_rc.errors import DataError, Error, ModelError, listing, warn
from pyomo_rc.fitting.curves import Curve, curve_tracks, last_sample_time
from pyomo_rc.modeling.layout import Values, named
from pyomo_rc.modeling.system import System

FirstState: TypeAlias = Result | Mapping[str, ArrayLike] | pd.Series | None
"""A result to go on from, or values by variable name."""


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """One run of the plant or of a lab rig, for `fit_parameters`. It needs data, curves or both.

    The data and the curves are read and checked when they are fitted.

    Args:
        data: Its cycles: a table, a file or a run; see `read_data`.
        curves: Samples at any times, in the model's units: a dict from an output's name to a
            Series, or a DataFrame, indexed by the time since the experiment's start. Each is
            compared with the signal of that `Final`, `Mean`, `Peak` or `Sampled` at that instant.
            A constant curve of an input or a parameter sets it.
        inputs: Its inputs by name. Those that neither this nor the data names are the fit's.
        parameters: Likewise its parameters. For one that is in the fit's `local`, this is the
            starting value.
        start: Its first state, as in `simulate`. The default is the fit's `start`. Without that,
            curves begin at the model's initial values, and cycles alone at their steady state.
        name: For tables, figures and messages. The default is "experiment 0", and so on.

    Raises:
        ModelError: If it has neither data nor curves, or its name is no text.

    Examples:
        >>> import pandas as pd
        >>> import pyomo_rc as rc
        >>> samples = pd.Series([1.87, 1.17, 0.64], index=[0.2, 1.8, 3.8])
        >>> rc.Experiment(curves={"a": samples}, parameters={"charge": 2.0}, name="large")
        <Experiment 'large' with curves>
    """

    data: DataSource | None = None
    _: KW_ONLY
    curves: Mapping[str, pd.Series] | pd.DataFrame | None = None
    inputs: Values = None
    parameters: Values = None
    start: FirstState = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.data is None and self.curves is None:
            raise ModelError("An Experiment needs data, curves or both.")
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise ModelError(f"The name of an Experiment must be a text, not {self.name!r}.")

    def __repr__(self) -> str:
        name = f" {self.name!r}" if self.name else ""
        contents = [field for field in ("data", "curves") if getattr(self, field) is not None]
        return f"<Experiment{name} with {' and '.join(contents)}>"


FitData: TypeAlias = DataSource | Experiment | Sequence[Experiment]


@dataclass(frozen=True)
class PreparedExperiment:
    """An experiment that has been read and checked.

    Attributes:
        name: None if the fit was given plain data, and no `Experiment`.
        settings: Those of the fit with the experiment's on top, before the data's are applied.
        record: Its cycles. Without data, it has one row of settings and no measurement.
        curves: The curves of outputs.
        start: Its first state. None stands for the cyclic steady state.
    """

    name: str | None
    settings: np.ndarray
    record: Record
    curves: list[Curve]
    start: FirstState

    @property
    def measured(self) -> np.ndarray:
        """All measurements: those of each cycle in turn, and then the samples of each curve."""
        samples = (curve.values for curve in self.curves)
        return np.concatenate([self.record.measured.ravel(), *samples])


@dataclass(frozen=True)
class FitSetup:
    """What the arguments of a fit say about all of its experiments.

    Attributes:
        system: The model.
        settings: The starting values, and the values of whatever an experiment does not name.
        start: The first state of an experiment that has none.
        fitted_entries: The entries of the settings that are fitted.
        local_entries: Those of them that each experiment fits for itself.
    """

    system: System
    settings: np.ndarray
    start: FirstState
    fitted_entries: np.ndarray
    local_entries: np.ndarray


def prepare_experiments(data: FitData, setup: FitSetup) -> list[PreparedExperiment]:
    """Read and check the data of a fit. An error names the experiment that it comes from."""
    experiments = [data] if isinstance(data, Experiment) else data
    if not isinstance(experiments, list | tuple):
        if len(setup.local_entries):
            raise ModelError("local needs a list of Experiments in place of the data.")
        if data is None:
            raise DataError("A fit needs data: a table, a file, a run or a list of Experiments.")
        return [_prepare(Experiment(data), None, setup)]
    if not experiments or not all(isinstance(item, Experiment) for item in experiments):
        raise DataError("A list must hold Experiments, such as [Experiment(a), Experiment(b)].")
    names = [experiment.name or f"experiment {k}" for k, experiment in enumerate(experiments)]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ModelError(f"Several experiments are named {listing(sorted(repeated))}.")
    prepared = []
    for name, experiment in zip(names, experiments, strict=True):
        try:
            prepared.append(_prepare(experiment, name, setup))
        except Error as error:
            error.args = (f"In {name}: {error}",)
            raise
    return prepared


def _prepare(experiment: Experiment, name: str | None, setup: FitSetup) -> PreparedExperiment:
    system, layout = setup.system, setup.system.settings.layout
    output_curves, setting_curves = _read_curves(experiment, setup)
    constants = {
        curve.name: curve.values[0] for curve in setting_curves if not np.ptp(curve.values)
    }
    settings = system.vector(
        experiment.inputs, experiment.parameters, layout.fill(setup.settings, constants, "")
    )
    shared_entries = np.setdiff1d(setup.fitted_entries, setup.local_entries)
    if overridden := [layout.labels[k] for k in shared_entries if settings[k] != setup.settings[k]]:
        raise ModelError(
            f"{listing(overridden)} is fitted to all experiments, so none can have a value of its "
            "own. Name it in local=, or give its starting value to fit_parameters."
        )

    if experiment.data is None:
        unmeasured = np.full((1, len(system.readout.layout)), np.nan)
        record = Record(
            pd.RangeIndex(1, name="cycle"), settings[None], unmeasured, np.empty(0, int)
        )
    else:
        record = read_record(experiment.data, system, settings)
    if np.intersect1d(record.recorded_entries, setup.fitted_entries).size:
        raise DataError("The data has a column for a parameter that is to be fitted. Drop it.")
    for curve in setting_curves:
        is_in_data = np.isin(layout.where(curve.name), record.recorded_entries).all()
        if curve.name not in constants and not is_in_data:
            raise DataError(
                f"{curve.name} is set from outside, and its curve varies. Drop it from the curves. "
                "Give its blocks in inputs=, or its values by cycle as a column of the data."
            )
    end_time = last_sample_time(output_curves)
    if end_time > MOST_CYCLES * system.durations(record.settings[-1]).sum():
        raise DataError(
            f"The curves last until {end_time:g}, which is over {MOST_CYCLES:,} cycles. Count time "
            "from the experiment's start, in the model's unit."
        )

    start = setup.start if experiment.start is None else experiment.start
    if start is None and output_curves:
        start = {}  # the model's initial values
    return PreparedExperiment(name, settings, record, output_curves, start)


def _read_curves(experiment: Experiment, setup: FitSetup) -> tuple[list[Curve], list[Curve]]:
    """Check an experiment's curves. Return those of outputs, and those of settings."""
    system, layout = setup.system, setup.system.settings.layout
    curves = [_as_curve(*item) for item in named(experiment.curves, "curves", DataError)]
    if len({curve.name for curve in curves}) < len(curves):
        raise DataError("Two curves have the same name.")
    output_curves = [curve for curve in curves if curve.name not in layout]
    setting_curves = [curve for curve in curves if curve.name in layout]
    for curve in output_curves:
        curve_tracks(system, curve.name)  # refuses a name that cannot have a curve
    if experiment.curves is not None and not output_curves:
        outputs = listing(system.readout.layout.sizes)
        raise DataError(f"The curves hold no measurement. The outputs are {outputs}.")
    set_by_curves = layout.select(curve.name for curve in setting_curves)
    if np.intersect1d(set_by_curves, setup.fitted_entries).size:
        raise DataError("There is a curve for a parameter that is to be fitted. Drop it.")
    return output_curves, setting_curves


def _as_curve(name: object, series: object) -> Curve:
    """Check a user's Series, drop its gaps and sort it by time."""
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
        times = series.index.to_numpy(float, na_value=np.nan)
        values = series.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise DataError(f"The curve {name} must hold numbers, or NaN for a gap.") from None
    has_value = ~np.isnan(values)
    times, values = times[has_value], values[has_value]
    if not len(values) or np.isinf(values).any():
        raise DataError(f"The curve {name} has {'an infinite' if len(values) else 'no'} value.")
    if len(invalid_times := times[~(np.isfinite(times) & (times >= 0))]):
        raise DataError(
            f"The curve {name} has a sample at the time {invalid_times[0]:g}. Time counts from 0, "
            "at the experiment's start."
        )
    order = np.argsort(times, kind="stable")
    return Curve(name, times[order], values[order])


def warn_of_ineffective_settings(
    model: CycleMap, experiments: Sequence[PreparedExperiment], fit_settings: np.ndarray
) -> None:
    """Warn of a setting that differs between cycles or experiments, but cannot have any effect."""
    system = model.system
    labels = system.settings.layout.labels
    for experiment in experiments:
        system.check_rows(experiment.record.settings)
        for entry, cause in system.without_effect.items():
            if np.any(experiment.record.settings[:, entry] != experiment.settings[entry]):
                warn(f"The column {labels[entry]} has no effect: {cause}.")
    for entry in system.initial_only:
        unaffected = [
            experiment.name
            for experiment in experiments
            if _start_ignores(model, experiment, entry, fit_settings[entry])
        ]
        if unaffected:
            warn(
                f"{labels[entry]} has no effect in {listing(unaffected)}: it enters only the "
                "initial condition, which a steady or a given start replaces. Pass start={} to "
                "begin at the model's initial values."
            )


def _start_ignores(
    model: CycleMap, experiment: PreparedExperiment, entry: int, fit_value: float
) -> bool:
    """Whether an experiment sets an entry apart from the fit, and yet starts in the same state."""
    settings = experiment.record.settings[0]
    if experiment.name is None or settings[entry] == fit_value:
        return False
    with_fit_value = settings.copy()
    with_fit_value[entry] = fit_value
    state = start_state(model, experiment.start, settings, guess=True)
    state_with_fit_value = start_state(model, experiment.start, with_fit_value, guess=True)
    return experiment.start is None or np.array_equal(state, state_with_fit_value)
