"""Run a process cycle by cycle, in open loop."""

from typing import Any

import numpy as np

from pyomo_rc.accuracy.refinement import Request, Tolerance, refined_until_right
from pyomo_rc.accuracy.starts import on_meshes_of
from pyomo_rc.accuracy.transient import History, Transient
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.numerics import one_thread
from pyomo_rc.dynamics.results import Run, describe, start_state
from pyomo_rc.errors import Error, keep_partial, whole_number
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.progress import with_progress

MOST_CYCLES = 10_000_000


@one_thread
def simulate(
    process: Process,
    *,
    cycles: int,
    inputs: Values = None,
    parameters: Values = None,
    start: Any = None,
    progress: bool | None = None,
    tolerance: Tolerance = None,
    check_grid: bool = True,
) -> Run:
    """Simulate `cycles` cycles with the same inputs.

    Args:
        process: The plant.
        cycles: How many.
        inputs: Values by name, one or one per block; the rest are nominal.
        parameters: Likewise.
        start: The first state, and nothing else: a CSS or a run (on any grid), or values by
            variable name. The default is the model's initial conditions and initial values.
        progress: Force the progress bar on or off.
        tolerance, check_grid: As in `solve_css`, for the largest error over the cycles.

    Raises:
        ConvergenceError: If a cycle has no solution. Its `partial` holds the cycles before.
    """
    request, vector = Request(tolerance, check_grid), system_of(process).vector(inputs, parameters)
    cycles = whole_number(cycles, "cycles", most=MOST_CYCLES)
    histories: list[History] = []

    def attempt(grid: Process, earlier: Transient | None) -> Transient:
        state = (
            earlier.first_state_on(grid) if earlier else start_state(cycle_map(grid), start, vector)
        )
        history = History(grid, state, vector[None])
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
            keep_partial(
                error, Run(_data(reached, vector)), f"{len(reached.outputs)} completed cycles"
            )
        raise
    run = Run(_data(verdict.solution.history, vector) | verdict.data())
    verdict.conclude("run", run)
    return run


def _data(history: History, vector: np.ndarray) -> dict[str, Any]:
    system, count = history.model.system, len(history.outputs)
    inputs, parameters = np.hsplit(np.tile(vector, (count, 1)), [len(system.settings.inputs)])
    outputs = np.reshape(history.outputs, (count, len(system.readout.layout)))
    rows = {"outputs": outputs, "inputs": inputs, "parameters": parameters}
    return describe(history.model, history.last, history.state) | rows
