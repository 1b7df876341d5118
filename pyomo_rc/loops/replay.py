"""Run a controller's estimator over recorded cycles."""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_rc.control import pipeline
from pyomo_rc.control.controller import Controller, core_of
from pyomo_rc.data.reader import read_record
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.results import table
from pyomo_rc.errors import DataError, listing
from pyomo_rc.progress import with_progress


@interruptible_single_threaded
def replay(controller: Controller, data: Any, *, progress: bool | None = None) -> pd.DataFrame:
    """Feed recorded cycles to a controller's estimator, without deciding any moves.

    The controller ends as if it had watched the plant, so it can take over from the last cycle.

    Args:
        controller: Its `measure`, `estimate`, `noise` and `delays` apply.
        data: A table, a file or a run; see `read_data`.
        progress: Force the progress bar on or off.

    Returns:
        A row per cycle, with the filtered outputs and the estimated parameters.
    """
    core = core_of(controller)
    spec, layout = core.spec, core.spec.outputs
    record = read_record(data, spec.system, core.state.loop.settings)
    spec.system.check_rows(record.vectors)
    ignored = np.setdiff1d(np.arange(len(layout)), spec.assumed.measured)
    record.measured[:, ignored] = np.nan
    if np.isnan(record.measured).all():
        wanted = listing(layout.labels[k] for k in spec.assumed.measured)
        raise DataError(
            f"The data holds none of the outputs that this controller measures: {wanted}."
        )
    entries = spec.assumed.estimated.entries
    outputs, estimates = [], []
    for vector, measured in with_progress(
        zip(record.vectors, record.measured, strict=True), len(record.vectors), "Replay", progress
    ):
        core.state.loop.settings = vector
        estimator = pipeline.observe(spec, core.state, measured, finished=True)[0]
        outputs.append(estimator.outputs)
        estimates.append(estimator.estimates())
    labels = [spec.system.settings.layout.labels[k] for k in entries]
    result = table(layout, np.array(outputs)).join(
        pd.DataFrame(np.array(estimates), columns=labels)
    )
    return result.set_axis(record.cycles)
