"""Restore a controller from a file of format version 1.

That format holds a Kalman filter's mean and a square root of its covariance. They become the
arrival cost of an empty window.
"""

import dataclasses
import itertools
from typing import TypedDict

import numpy as np

from pyomo_rc.control.assembly import assemble, initial_state
from pyomo_rc.control.controller_state import OptimizerState, TargetState
from pyomo_rc.control.core import Core
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.supervisor import SupervisorMode, SupervisorState
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.errors import ConvergenceError, DataError, ModelError
from pyomo_rc.modeling.process import remeshed, system_of

_RESPONSE_TOLERANCE = 1e-4
"""Relative. Within this, the model gives the response that the file records."""
_ROUNDING = 1e-9
"""Relative. A parameter that changes the outputs by less does not enter the equations."""


class _Memory(TypedDict, total=False):
    """The stored state. The keys from `setpoints` on exist only for some kinds of controller."""

    vector: np.ndarray
    last: np.ndarray
    expected: np.ndarray
    seen: np.ndarray
    status: str
    limits_history: np.ndarray
    limits_scatter: np.ndarray
    filter_base: np.ndarray
    filter_mean: np.ndarray
    filter_root: np.ndarray
    filter_outputs: np.ndarray
    filter_held: list[np.ndarray]  # empty, or mean, covariance root, settings, readings, finished
    setpoints: np.ndarray
    reference: np.ndarray
    headway_travel: int
    headway_detour: np.ndarray
    headway_stuck: int
    optimizer_recent: np.ndarray
    optimizer_points: np.ndarray
    optimizer_rounds: np.ndarray
    optimizer_cycle: int
    optimizer_waited: int
    optimizer_probes: int
    optimizer_calm: int


class FileData(TypedDict):
    """The parts of a file that are read here. `checkpoint.py` checks the rest of `identity`."""

    identity: dict[str, list[float]]
    memory: _Memory


def load(data: FileData, built: Core) -> tuple[Core, OptimizerState | None]:
    """Build a core from the file's data, with the options of the `built` one."""
    memory, spec = data["memory"], _spec_as_saved(data, built)
    state = initial_state(spec)
    core = Core(built.process, spec, state)
    size_without_disturbances = spec.estimator.augmented.disturbances.start
    biased_outputs = np.flatnonzero(spec.noise_model.bias_drift).tolist()
    if data["identity"]["noise model"] != [size_without_disturbances, *biased_outputs]:
        raise DataError("they differ in noise model.")
    loop = state.loop
    loop.settings = _with_tighter_limits(memory["vector"], built.spec.origin.settings, spec)
    loop.last = loop.second_last = memory["last"]
    loop.predicted_outputs = memory["expected"]
    loop.status = memory["status"]
    loop.received = 1.0 * ~np.isnan(memory["seen"])
    # The saved controller did not suppress its moves, so the restored one starts without that too.
    state.assessment.model_error = 0.0
    state.sensors.intervals[:] = 1.0
    state.limits.recent = memory["limits_history"]
    state.limits.scatter = memory["limits_scatter"]
    _load_filter(memory, core)
    if "setpoints" in memory:
        setpoints = np.tile(memory["setpoints"], (2, 1))
        state.target = TargetState(setpoints, memory["reference"], _supervisor_state(memory))
    return core, _optimizer_state(memory) if "optimizer_cycle" in memory else None


def _spec_as_saved(data: FileData, built: Core) -> ControlSpec:
    """Assemble the controller at its saved origin.

    The file does not hold the origin, only the model's response there. So the likely origins and
    meshes are tried until one gives that response.
    """
    origin, settings = built.spec.origin, built.spec.system.settings
    may_differ = [*range(len(settings.inputs)), *built.spec.noise_model.estimated.entries]
    candidates = origin.settings, data["memory"]["filter_base"], settings.nominal
    # Files of this format were written on meshes without added elements, even where a rule jumps.
    plain_meshes = [timing.requested_mesh for timing in system_of(built.process).snapshot.timings]
    processes = remeshed(built.process, plain_meshes), built.process
    for process, candidate in itertools.product(processes, candidates):
        setting_values = origin.settings.copy()
        setting_values[may_differ] = candidate[may_differ]
        trial_origin = dataclasses.replace(origin, settings=setting_values)
        try:
            spec = assemble(cycle_map(process), built.spec.options, trial_origin)
        except (ModelError, ConvergenceError):
            continue
        cycle = spec.initial_cycle
        response = np.abs([cycle.next_state, spec.model.state_scale(cycle)]).sum(axis=1)
        if np.allclose(response, data["identity"]["response"], _RESPONSE_TOLERANCE, 0):
            return spec
    raise DataError("they differ in response.")


def _with_tighter_limits(saved: np.ndarray, built: np.ndarray, spec: ControlSpec) -> np.ndarray:
    """Return the `saved` settings, but the `built` value of each parameter that tightens a limit.

    The file does not say whether such a parameter was assigned or built in, so the safer one holds.
    A parameter that also changes the outputs keeps its saved value.
    """
    cycle, settings = spec.initial_cycle, saved.copy()
    slack_changes = spec.system.margins(saved)[1] * (built - saved)
    slack_changes[:, : len(spec.system.settings.inputs)] = 0.0
    for entry in np.flatnonzero((slack_changes < 0).any(axis=0)):
        trial = cycle.settings.copy()
        trial[entry] = saved[entry]
        if np.allclose(spec.model(cycle.state, trial).outputs, cycle.outputs, _ROUNDING, 0):
            settings[entry] = built[entry]
    return settings


def _load_filter(memory: _Memory, core: Core) -> None:
    """Restart the estimator from the saved filter.

    If the filter had gated its last reading, the file also holds that update and the estimate
    before it. The update is then repeated, so that the next reading can confirm it.
    """
    estimator, gated_update = core.estimator, memory["filter_held"]
    augmented = estimator.augmented
    mean, cov_sqrt = gated_update[:2] or (memory["filter_mean"], memory["filter_root"])
    disturbances = augmented.size - len(mean)  # the format has none
    mean = np.pad(mean, (0, disturbances))
    cov_sqrt = np.pad(cov_sqrt, ((0, disturbances), (0, 0)))
    units = np.ones(augmented.size)
    units[augmented.biases] = augmented.bias_drift  # the format counts biases in their drifts
    core.state.estimator.cycles_begun = 1  # the number is not known, but it is not the first
    estimator.restart(units * mean, units[:, None] * cov_sqrt, estimator.point.linearization)
    outputs = memory["filter_outputs"] - estimator.bias
    estimator.fit.newest = dataclasses.replace(estimator.fit.newest, outputs=outputs)
    if gated_update:
        settings, readings, finished = gated_update[2:]
        estimator.update(settings, readings, bool(finished))


def _supervisor_state(memory: _Memory) -> SupervisorState:
    if memory["headway_travel"]:
        return SupervisorState(
            mode=SupervisorMode.DETOUR,
            excursions=1,
            destination=memory["headway_detour"],
            cycles_left=memory["headway_travel"],
        )
    unreachable = memory["status"] == "unreachable"
    return SupervisorState(
        stalled_plans=memory["headway_stuck"], off_target=unreachable, unreachable=unreachable
    )


def _optimizer_state(memory: _Memory) -> OptimizerState:
    return OptimizerState(
        recent=memory["optimizer_recent"],
        steady_points=memory["optimizer_points"],
        rounds=memory["optimizer_rounds"],
        cycle=memory["optimizer_cycle"],
        cycles_in_round=memory["optimizer_waited"],
        test_steps=memory["optimizer_probes"],
        idle_rounds=memory["optimizer_calm"],
    )
