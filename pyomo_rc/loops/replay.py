"""Run a controller's estimator over recorded cycles, to check it or to prepare a takeover."""

import numpy as np
import pandas as pd

from pyomo_rc.control import pipeline
from pyomo_rc.control.controller import Controller, core_of
from pyomo_rc.data.reader import read_record
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.results import Run, cycle_table
from pyomo_rc.errors import DataError, listing
from pyomo_rc.progress import with_progress
from pyomo_rc.storage import FilePath


@interruptible_single_threaded
def replay(
    controller: Controller, data: pd.DataFrame | FilePath | Run, *, progress: bool | None = None
) -> pd.DataFrame:
    """Feed recorded cycles to a controller's estimator, without deciding any moves.

    The controller ends as if it had watched the plant, so it can take over from the last cycle.

    Args:
        controller: The controller to update. Its `measure`, `estimate`, `noise` and `delays` apply.
        data: A table, a file or a run, as `read_data` takes them.
        progress: Forces the progress bar on or off. By default it shows in interactive use.

    Returns:
        A row for each cycle, with the filtered outputs and the estimated parameters.

    Raises:
        DataError: If the data cannot be read, or holds none of the measured outputs.
        ModelError: If `controller` is not a controller, or a recorded input is beyond the model's
            limits.
        ConvergenceError: If the model has no solution for a recorded cycle.
    """
    core = core_of(controller)
    spec = core.spec
    record = read_record(data, spec.system, core.state.loop.settings)
    spec.system.check_rows(record.settings)
    unmeasured = np.setdiff1d(np.arange(len(spec.outputs)), spec.noise_model.measured)
    record.measured[:, unmeasured] = np.nan
    if np.isnan(record.measured).all():
        names = listing(spec.outputs.labels[k] for k in spec.noise_model.measured)
        raise DataError(
            f"The data holds none of the outputs that this controller measures: {names}."
        )

    outputs = []
    estimates = []
    cycles = zip(record.settings, record.measured, strict=True)
    for settings, measured in with_progress(cycles, len(record.settings), "Replay", progress):
        core.state.loop.settings = settings
        estimator = pipeline.observe(spec, core.state, measured, finished=True)[0]
        outputs.append(estimator.outputs)
        estimates.append(estimator.estimates())

    labels = [spec.system.settings.layout.labels[k] for k in spec.noise_model.estimated.entries]
    estimate_table = pd.DataFrame(np.array(estimates), columns=labels)
    return cycle_table(spec.outputs, np.array(outputs)).join(estimate_table).set_axis(record.cycles)
