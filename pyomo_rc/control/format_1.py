"""Carry on from a controller's file of format version 1.

It holds a Kalman filter's mean and covariance root, which is an arrival cost with an empty window.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np

from pyomo_rc.control.assembly import assemble, first_state
from pyomo_rc.control.core import Core
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.state import OptimizerState, TargetState
from pyomo_rc.control.supervisor import Mode, Progress
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.errors import ConvergenceError, DataError, ModelError
from pyomo_rc.modeling.process import remeshed, system_of

_SAME_RESPONSE = 1e-4


def load(data: dict[str, Any], built: Core) -> tuple[Core, OptimizerState | None]:
    memory, spec = data["memory"], _spec_as_saved(data, built)
    core = Core(built.process, spec, state := first_state(spec))
    drifting = np.flatnonzero(spec.assumed.drift).tolist()
    if data["identity"]["noise model"] != [spec.estimator.augmented.loads.start, *drifting]:
        raise DataError("they differ in noise model.")
    loop = state.loop
    loop.settings = _with_tighter_limits(memory["vector"], built.spec.origin.vector, spec)
    loop.last = loop.before = memory["last"]
    loop.expected, loop.status = memory["expected"], memory["status"]
    # Its moves were not held back, and must not be now.
    state.caution.model_error, state.sensors.spans[:] = 0.0, 1.0
    loop.taken = 1.0 * ~np.isnan(memory["seen"])
    state.limits.recent, state.limits.scatter = memory["limits_history"], memory["limits_scatter"]
    _load_filter(memory, core)
    if "setpoints" in memory:
        setpoints = np.tile(memory["setpoints"], (2, 1))
        state.target = TargetState(setpoints, memory["reference"], _progress(memory))
    if "optimizer_cycle" not in memory:
        return core, None
    names = (field.name for field in dataclasses.fields(OptimizerState))
    return core, OptimizerState(**{name: memory[f"optimizer_{name}"] for name in names})


def _spec_as_saved(data: dict[str, Any], built: Core) -> ControlSpec:
    """The file has no starting point, only the model's response there. Find one that gives it."""
    origin, settings = built.spec.origin, built.spec.system.settings
    free = [*range(len(settings.inputs)), *built.spec.assumed.estimated.entries]
    sources = origin.vector, data["memory"]["filter_base"], settings.nominal
    # That release added no elements, not even where a rule jumps.
    plain = [timing.plain for timing in system_of(built.process).declared.timings]
    for process, source in itertools.product(
        (remeshed(built.process, plain), built.process), sources
    ):
        vector = origin.vector.copy()
        vector[free] = source[free]
        try:
            moved = dataclasses.replace(origin, vector=vector)
            spec = assemble(cycle_map(process), built.spec.options, moved)
        except (ModelError, ConvergenceError):
            continue
        response = np.abs([spec.first.next_state, spec.model.scale(spec.first)]).sum(axis=1)
        if np.allclose(response, data["identity"]["response"], _SAME_RESPONSE, 0):
            return spec
    raise DataError("they differ in response.")


def _with_tighter_limits(saved: np.ndarray, built: np.ndarray, spec: ControlSpec) -> np.ndarray:
    """The file does not say whether a limit was assigned or built in, so the tighter one holds."""
    first, vector = spec.first, saved.copy()
    slopes = spec.system.margins(saved)[1] * (built - saved)
    slopes[:, : len(spec.system.settings.inputs)] = 0.0
    for entry in np.flatnonzero((slopes < 0).any(axis=0)):
        trial = first.vector.copy()
        trial[entry] = saved[entry]
        if np.allclose(spec.model(first.state, trial).outputs, first.outputs, 1e-9, 0):
            vector[entry] = built[entry]
    return vector


def _load_filter(memory: dict[str, Any], core: Core) -> None:
    """A reading that was held back is taken in again, so that the next one can confirm it."""
    estimator, held = core.estimator, memory["filter_held"]
    augmented = estimator.augmented
    mean, root = held[:2] or (memory["filter_mean"], memory["filter_root"])
    loads = augmented.size - len(mean)  # that format had none
    mean, root = np.pad(mean, (0, loads)), np.pad(root, ((0, loads), (0, 0)))
    units = np.ones(augmented.size)
    units[augmented.biases] = augmented.bias_drift
    core.state.estimator.cycles = 1  # the number is not known, but it is not the plant's first
    estimator.restart(units * mean, units[:, None] * root, estimator.point.linearization)
    outputs = memory["filter_outputs"] - estimator.bias
    estimator.fit.newest = dataclasses.replace(estimator.fit.newest, outputs=outputs)
    if held:
        vector, measured, finished = held[2:]
        estimator.update(vector, measured, finished)


def _progress(memory: dict[str, Any]) -> Progress:
    if memory["headway_travel"]:
        way = {"destination": memory["headway_detour"], "cycles_left": memory["headway_travel"]}
        return Progress(Mode.DETOUR, excursions=1, **way)
    stuck = memory["status"] == "unreachable"
    return Progress(stalled=memory["headway_stuck"], off_target=stuck, unreachable=stuck)
