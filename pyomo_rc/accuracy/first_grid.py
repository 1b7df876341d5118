"""Where a solve starts: on which meshes, and from which state."""

import contextlib
import math
from typing import Any

import numpy as np

from pyomo_rc import progress
from pyomo_rc.accuracy.recovery import Attempt, refine_on_breakdown
from pyomo_rc.accuracy.refinement import fitted_in_time
from pyomo_rc.accuracy.solutions import Steady
from pyomo_rc.accuracy.transient import one_cycle
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.results import Result, start_state
from pyomo_rc.dynamics.settling import settle
from pyomo_rc.dynamics.shooting import shoot
from pyomo_rc.dynamics.states import transfer
from pyomo_rc.errors import Error
from pyomo_rc.modeling.process import Process, remeshed, respaced, system_of

_LARGE = 250
"""From this many states on, a nonlinear model is first solved on a coarser grid."""
_COARSER = 3
_FEW_ELEMENTS = 10
"""A mesh is not thinned below this."""
_ROUGH = 1e-4


def first_grid(process: Process, vector: np.ndarray, start: Any) -> Process:
    """For a steady state. An oscillator's mesh is fitted to its first cycle: long elements would
    damp the oscillation, and may leave nothing but its equilibrium."""
    process = on_meshes_of(process, start)
    if not (model := cycle_map(process)).is_autonomous:
        return process
    state = start_state(model, start, vector, guess=True)
    return fitted_in_time(process, one_cycle(state, vector)).process


def on_meshes_of(process: Process, start: Any) -> Process:
    """Automatic meshes begin with the elements that `start` was found to need."""
    system = system_of(process)
    if not isinstance(start, Result) or not start._data["adapted"]:
        return process
    phases = start._data["profiles"]
    if [phase["phase"] for phase in phases] != system.declared.names:
        return process
    parts = zip(system.meshes, system.declared.timings, phases, strict=True)
    return remeshed(process, [m.with_edges(p["edges"]) if t.automatic else m for m, t, p in parts])


def _coarser(process: Process) -> Process:
    system, grids = process._system, process._grids
    meshes = [
        mesh.thinned(min(_COARSER, len(mesh.widths) // _FEW_ELEMENTS), timing.breaks)
        for mesh, timing in zip(system.meshes, system.declared.timings, strict=True)
    ]
    if grids.refine is not None and not grids.takes_factor:
        # Each grid is a build, which costs as much as the steps that it saves. So take just one.
        levels = math.floor(math.log(len(process.states) / _LARGE, _COARSER)) + 1
        process = respaced(process, process._fineness / _COARSER**levels)
    return remeshed(process, meshes)


def _cold_start(process: Process, vector: np.ndarray) -> tuple[np.ndarray, Steady | None]:
    """Newton's method takes many steps from an empty plant. Most are taken on a coarse grid.

    Also gives the solution on that grid, which preconditions the linear solves.
    """
    model = cycle_map(process)
    if not model.linear and model.size >= _LARGE:
        with contextlib.suppress(Error):
            if (coarse := _coarser(process)) is not process:
                small = cycle_map(coarse)
                rough = shoot(small, small.first_state(vector), vector, tolerance=_ROUGH)
                return transfer(coarse.states, rough.state, process.states), Steady(coarse, rough)
    return model.first_state(vector), None


def steady_attempt(
    vector: np.ndarray, start: Any, watched: np.ndarray | None = None, stable: bool = False
) -> Attempt[Steady]:
    """Each grid starts from the solution on the one before. A `stable` one is where the plant
    settles."""

    def attempt(process: Process, earlier: Steady | None) -> Steady:
        model = cycle_map(process)
        if earlier is not None:
            state = earlier.state_for(process)
        elif start is None and not stable:
            state, earlier = _cold_start(process, vector)
        else:
            state = start_state(model, start, vector, guess=True)
        guide = None if earlier is None else earlier.guide_for(process)
        cycle = settle(model, state, vector) if stable else shoot(model, state, vector, guide=guide)
        progress.step(f"{sum(len(own.elements) for own in cycle.phases)} elements")
        return Steady(process, cycle, watched, earlier)

    return attempt


def first_steady(process: Process, vector: np.ndarray, start: Any) -> Steady:
    """On the process's own grid, unless an element fails."""
    return refine_on_breakdown(
        first_grid(process, vector, start), steady_attempt(vector, start), None
    )
