"""Run a process cycle by cycle in open loop, inside the refinement loop of `accuracy`."""

import numpy as np

from pyomo_rc.accuracy.first_grid import Start, with_meshes_of_start
from pyomo_rc.accuracy.refinement import solve_adaptively
from pyomo_rc.accuracy.request import Request, Tolerance
from pyomo_rc.accuracy.transient import History, TransientSolution
from pyomo_rc.dynamics.blas_threads import interruptible_single_threaded
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.results import Run, common_data, durations_of, start_state
from pyomo_rc.errors import Error, attach_partial, whole_number
from pyomo_rc.modeling.layout import Values
from pyomo_rc.modeling.process import Process, system_of
from pyomo_rc.modeling.schedules import Table, read_schedule
from pyomo_rc.progress import with_progress
from pyomo_rc.reports.provenance import recorded_in

MAX_CYCLES = 10_000_000
"""A longer run is refused, as its tables would fill the memory."""


@interruptible_single_threaded
@recorded_in("_data")
def simulate(
    process: Process,
    *,
    cycles: int | None = None,
    inputs: Values = None,
    parameters: Values = None,
    start: Start = None,
    progress: bool | None = None,
    tolerance: Tolerance = None,
    check_grid: bool = True,
    schedule: Table = None,
) -> Run:
    """Simulate consecutive cycles, with the same inputs or on a schedule.

    Args:
        process: The plant.
        cycles: The number of cycles. By default, up to the schedule's last row.
        inputs: Values by name, in the model's units: one, or one per block. The rest are nominal.
        parameters: Values of parameters by name. The rest are nominal.
        start: The first state, and nothing else: a CSS or a run (on any grid), or values by
            variable name. The default is the model's initial conditions and initial values.
        progress: True or False forces the progress bar on or off.
        tolerance: Refine time and space until each output is this accurate in every cycle, relative
            to its scale. A dict gives it by output. By default only automatic meshes are refined.
        check_grid: Estimate the errors, add time elements where you have not chosen them, and
            warn of an error above 7e-4. False skips all of that.
        schedule: Inputs and parameters by cycle: a table whose index numbers the cycles from 0, or
            a dict of columns. A value holds until a later row sets another; an empty cell sets
            none.

    Returns:
        The run, with a row of outputs for each cycle and the profiles of the last one.

    Raises:
        ModelError: If a name is unknown, a setting is impossible, or `cycles` is missing.
        ConvergenceError: If a cycle has no solution; its `partial` then holds the cycles before.
            Also if the tolerance is out of reach; `partial` is then the run on the finest grid.

    Warns:
        ResultWarning: If the run depends on the grid, or breaks a bound of the model.

    Examples:
        A tank with dc/dt = 1 - c starts empty, so c = 1 - exp(-n) after n cycles.

        >>> import pyomo.environ as pyo
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> import pyomo_rc as rc
        >>> m = pyo.ConcreteModel()
        >>> m.t = ContinuousSet(bounds=(0, 1))
        >>> m.c = pyo.Var(m.t, initialize=0)
        >>> m.dc = DerivativeVar(m.c)
        >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == 1 - m.c[t])
        >>> tank = rc.Process(m, rc.Phase(m.t), outputs={"end": rc.Final(m.c)})
        >>> rc.simulate(tank, cycles=3).outputs["end"].round(3).tolist()
        [0.632, 0.865, 0.95]
    """
    request = Request(tolerance, check_grid)
    system = system_of(process)
    settings = system.vector(inputs, parameters)
    planned = read_schedule(system, schedule, settings, "schedule")
    scheduled_cycles = int(planned.cycles.max(initial=-1)) + 1
    if cycles is None and scheduled_cycles:
        cycles = scheduled_cycles
    count = whole_number(cycles, "cycles", most=MAX_CYCLES)
    vectors = planned.vectors(settings, np.arange(np.clip(scheduled_cycles, 1, count)))
    system.check_rows(vectors)
    histories: list[History] = []  # the longest run on an earlier grid, and the present one

    def attempt(grid: Process, previous: TransientSolution | None) -> TransientSolution:
        if previous is None:
            state = start_state(cycle_map(grid), start, vectors[0])
        else:
            state = previous.first_state_on(grid)
        history = History(grid, state, vectors)
        histories[:] = [*sorted(histories, key=_length)[-1:], history]
        history.run(with_progress(range(count), count, "Simulating", progress), store=check_grid)
        return TransientSolution(grid, history)

    try:
        report = solve_adaptively(with_meshes_of_start(process, start), attempt, request)
    except (Error, KeyboardInterrupt) as error:
        if histories:
            # A failure on a finer grid discredits the coarser runs, but Ctrl-C does not.
            partial = histories[-1] if isinstance(error, Error) else max(histories, key=_length)
            attach_partial(error, Run(_run_data(partial)), f"{_length(partial)} completed cycles")
        raise
    labels = system.settings.layout.labels
    scheduled_names = sorted({labels[k].split("[")[0] for k in planned.entries})
    run = Run(
        _run_data(report.solution.history) | report.stored_data() | {"known": scheduled_names}
    )
    report.conclude("run", run)
    return run


def _length(history: History) -> int:
    return len(history.outputs)


def _run_data(history: History) -> dict[str, object]:
    """What a `Run` stores of the cycles so far."""
    system, count = history.model.system, _length(history)
    vectors = history.vectors[np.minimum(np.arange(count), len(history.vectors) - 1)]
    inputs, parameters = np.hsplit(vectors, [len(system.settings.inputs)])
    outputs = np.reshape(history.outputs, (count, len(system.readout.layout)))
    return {
        **common_data(history.model, history.last, history.state),
        "outputs": outputs,
        "inputs": inputs,
        "parameters": parameters,
        **durations_of(system, vectors, outputs),
    }
