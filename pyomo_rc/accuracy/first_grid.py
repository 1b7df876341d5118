"""Where the solve of a steady state starts: on which meshes, and from which state.

`first_grid` gives the refinement loop its first grid, and `steady_attempt` its job.
"""

import contextlib
import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyomo_rc import progress
from pyomo_rc.accuracy.recovery import Attempt, refine_on_breakdown
from pyomo_rc.accuracy.refinement import solve_adaptively_in_time
from pyomo_rc.accuracy.steady_solution import SteadySolution
from pyomo_rc.accuracy.transient import one_cycle
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.grid_transfer import transfer
from pyomo_rc.dynamics.results import Result, data_of, start_state
from pyomo_rc.dynamics.settling import settle
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.errors import Error
from pyomo_rc.modeling.process import (
    Process,
    can_refine_space,
    fineness_of,
    refines_by_whole_factors,
    remeshed,
    respaced,
    system_of,
)

Start: TypeAlias = Result | Mapping[str, ArrayLike] | pd.Series | None
"""What `start=` takes: a result, values by variable name, or None for the model's values."""

_MANY_STATES = 250
"""From this many states on, a nonlinear model is first solved on a coarser grid."""
_COARSENING = 3
"""That grid has up to this many times fewer elements, and a power of this fewer points in space."""
_MIN_ELEMENTS = 10
"""A mesh is not thinned below this."""
_COARSE_TOLERANCE = 1e-4
"""The tolerance of shooting on the coarser grid, whose solution is only a first guess."""


def first_grid(process: Process, settings: np.ndarray, start: Start) -> Process:
    """The grid on which a steady state at these settings is first sought.

    An oscillator's mesh is fitted to its first cycle. Long elements would damp the oscillation, and
    may leave nothing but its equilibrium.
    """
    process = with_meshes_of_start(process, start)
    model = cycle_map(process)
    if not model.is_autonomous:
        return process
    state = start_state(model, start, settings, guess=True)
    return solve_adaptively_in_time(process, one_cycle(state, settings)).process


def with_meshes_of_start(process: Process, start: object) -> Process:
    """Add the edges of `start` to the automatic meshes, if it is a result on a refined grid."""
    system = system_of(process)
    if not isinstance(start, Result) or not data_of(start)["adapted"]:
        return process
    profiles = data_of(start)["profiles"]
    if [profile["phase"] for profile in profiles] != system.snapshot.names:
        return process
    phases = zip(system.meshes, system.snapshot.timings, profiles, strict=True)
    meshes = [
        mesh.with_edges(profile["edges"]) if timing.is_adaptive else mesh
        for mesh, timing, profile in phases
    ]
    return remeshed(process, meshes)


def steady_attempt(
    settings: np.ndarray, start: Start, stable: bool = False
) -> Attempt[SteadySolution]:
    """The job of finding a steady state. Each grid starts from the solution on the one before.

    With `stable`, it follows the plant to the state that it settles on. Otherwise it shoots.
    """

    def attempt(process: Process, previous: SteadySolution | None) -> SteadySolution:
        model = cycle_map(process)
        if previous is not None:
            state = previous.state_for(process)
        elif start is None and not stable:
            state, previous = _cold_start(process, settings)
        else:
            state = start_state(model, start, settings, guess=True)
        preconditioner = None if previous is None else previous.preconditioner_for(process)
        if stable:
            cycle = settle(model, state, settings)
        else:
            cycle = shoot(model, state, settings, preconditioner=preconditioner)
        progress.step(f"{sum(len(phase.elements) for phase in cycle.phases)} elements")
        return SteadySolution(process, cycle, previous=previous)

    return attempt


def first_steady(process: Process, settings: np.ndarray, start: Start) -> SteadySolution:
    """A steady state on the first grid, which is refined only if an element breaks down."""
    grid = first_grid(process, settings, start)
    return refine_on_breakdown(grid, steady_attempt(settings, start), None)


def _cold_start(process: Process, settings: np.ndarray) -> tuple[np.ndarray, SteadySolution | None]:
    """A first guess of the state, if the user gave none.

    Newton's method takes many steps from an empty plant, so a large model takes most of them on a
    coarse grid. The solution there is returned too, since it preconditions the linear solves.
    """
    model = cycle_map(process)
    if not model.linear and model.size >= _MANY_STATES:
        with contextlib.suppress(Error):
            if (coarse := _coarser(process)) is not process:
                coarse_model = cycle_map(coarse)
                guess = coarse_model.initial_state(settings)
                cycle = shoot(coarse_model, guess, settings, tolerance=_COARSE_TOLERANCE)
                state = transfer(coarse.states, cycle.state, process.states)
                return state, SteadySolution(coarse, cycle)
    return model.initial_state(settings), None


def _coarser(process: Process) -> Process:
    """The process on thinned meshes, and with fewer than `_MANY_STATES` states if that can be."""
    system = system_of(process)
    meshes = [
        mesh.thinned(min(_COARSENING, len(mesh.widths) // _MIN_ELEMENTS), timing.breaks)
        for mesh, timing in zip(system.meshes, system.snapshot.timings, strict=True)
    ]
    if can_refine_space(process) and not refines_by_whole_factors(process):
        # Each grid is a build, which costs as much as the steps that it saves. So take just one.
        levels = math.floor(math.log(len(process.states) / _MANY_STATES, _COARSENING)) + 1
        process = respaced(process, fineness_of(process) / _COARSENING**levels)
    return remeshed(process, meshes)
