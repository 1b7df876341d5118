"""Run a process cycle by cycle, in open loop."""

from typing import Any

import numpy as np

from pyomo_rc.accuracy.first_grid import on_meshes_of
from pyomo_rc.accuracy.refinement import Request, Tolerance, refined_until_right
from pyomo_rc.accuracy.transient import History, Transient
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.results import Run, describe, durations_of, start_state
from pyomo_rc.errors import Error, keep_partial, whole_number
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.schedules import Table, read_schedule
from pyomo_rc.progress import with_progress
from pyomo_rc.reports.provenance import recorded_in

MOST_CYCLES = 10_000_000


@interruptible_single_threaded
@recorded_in("_data")
def simulate(
    process: Process,
    *,
    cycles: int | None = None,
    inputs: Values = None,
    parameters: Values = None,
    start: Any = None,
    progress: bool | None = None,
    tolerance: Tolerance = None,
    check_grid: bool = True,
    schedule: Table = None,
) -> Run:
    """Simulate `cycles` cycles, with the same inputs or on a schedule.

    Args:
        process: The plant.
        cycles: How many. By default, up to the schedule's last row.
        inputs: Values by name, one or one per block; the rest are nominal.
        parameters: Likewise.
        start: The first state, and nothing else: a CSS or a run (on any grid), or values by
            variable name. The default is the model's initial conditions and initial values.
        progress: Force the progress bar on or off.
        tolerance, check_grid: As in `solve_css`, for the largest error over the cycles.
        schedule: Inputs and parameters by cycle: a table whose index numbers the cycles from 0, or
            a dict of columns. A value holds until a later row sets another; an empty cell sets
            none.

    Raises:
        ConvergenceError: If a cycle has no solution. Its `partial` holds the cycles before.
    """
    request, vector = Request(tolerance, check_grid), system_of(process).vector(inputs, parameters)
    planned = read_schedule(system_of(process), schedule, vector, "schedule")
    scheduled = int(planned.cycles.max(initial=-1)) + 1
    cycles = whole_number(
        scheduled or None if cycles is None else cycles, "cycles", most=MOST_CYCLES
    )
    vectors = planned.vectors(vector, np.arange(np.clip(scheduled, 1, cycles)))
    system_of(process).check_rows(vectors)
    histories: list[History] = []

    def attempt(grid: Process, earlier: Transient | None) -> Transient:
        state = (
            earlier.first_state_on(grid)
            if earlier
            else start_state(cycle_map(grid), start, vectors[0])
        )
        history = History(grid, state, vectors)
        histories[:] = [*sorted(histories, key=lambda h: len(h.outputs))[-1:], history]
        history.run(with_progress(range(cycles), cycles, "Simulating", progress), check_grid)
        return Transient(grid, history)

    try:
        verdict = refined_until_right(on_meshes_of(process, start), attempt, request)
    except (Error, KeyboardInterrupt) as error:
        if histories:
            reached = (
                histories[-1]
                if isinstance(error, Error)
                else max(histories, key=lambda h: len(h.outputs))
            )
            keep_partial(error, Run(_data(reached)), f"{len(reached.outputs)} completed cycles")
        raise
    labels = system_of(process).settings.layout.labels
    known = {"known": sorted({labels[k].split("[")[0] for k in planned.entries})}
    run = Run(_data(verdict.solution.history) | verdict.data() | known)
    verdict.conclude("run", run)
    return run


def _data(history: History) -> dict[str, Any]:
    system, count = history.model.system, len(history.outputs)
    vectors = history.vectors[np.minimum(np.arange(count), len(history.vectors) - 1)]
    inputs, parameters = np.hsplit(vectors, [len(system.settings.inputs)])
    outputs = np.reshape(history.outputs, (count, len(system.readout.layout)))
    rows = {"outputs": outputs, "inputs": inputs, "parameters": parameters}
    return (
        describe(history.model, history.last, history.state)
        | rows
        | durations_of(system, vectors, outputs)
    )
