"""Save a controller's state to a file, and restore it into a controller that was built anew.

The new controller is assembled again at the saved one's origin, so that its defaults are the same
whatever inputs and estimates it was built with. Its own options and limits hold. `encoding.py`
converts the state, and `format_1.py` and `format_2.py` read older files.
"""

import dataclasses
from collections.abc import Mapping
from typing import TypedDict, cast

import numpy as np

from pyomo_rc import storage
from pyomo_rc.control import format_1, format_2
from pyomo_rc.control.assembly import assemble
from pyomo_rc.control.controller_state import ControllerState, LoopState, OptimizerState
from pyomo_rc.control.core import Core
from pyomo_rc.control.encoding import Decoder, Encoder, StoredCycle
from pyomo_rc.control.options import Origin
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.supervisor import SupervisorState
from pyomo_rc.control.tracking import TrackingGoal
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.errors import ConvergenceError, DataError, ModelError, listing
from pyomo_rc.estimation.cycle_evaluation import CycleEvaluator
from pyomo_rc.modeling.process import remeshed

_RESPONSE_TOLERANCE = 1e-5
"""Relative. Another computer's rounding stays far below this, and another model far above."""

# A file of the present format. The origin, the state and the optimizer are encoded records.
_FileData = TypedDict(
    "_FileData",
    {
        "structure": dict[str, object],
        "response": np.ndarray,
        "element edges": list[np.ndarray],
        "origin": object,
        "first set points": np.ndarray,  # None for an economic controller
        "state": dict[str, object],
        "optimizer": object,
        "solved cycles": list[StoredCycle],
    },
)


def save(
    path: storage.FilePath,
    core: Core,
    identity: dict[str, object],
    optimizer: OptimizerState | None = None,
) -> None:
    """Write a checkpoint. `identity` holds the owner's type, and all else that must match."""
    spec, goal, encoder = core.spec, core.spec.options.goal, Encoder()
    with core.lock:
        state = encoder.encode(core.state)
    data = {
        "structure": identity | _structure(spec) | _estimator_structure(spec),
        "response": _response(spec),
        "element edges": [mesh.edges for mesh in spec.system.meshes],
        "origin": encoder.encode(spec.origin),
        "first set points": goal.setpoints if isinstance(goal, TrackingGoal) else None,
        "state": state,
        "optimizer": encoder.encode(optimizer),
        "solved cycles": encoder.cycles,
    }
    storage.write(path, "controller", data)


def restore(
    path: storage.FilePath, core: Core, identity: dict[str, object]
) -> OptimizerState | None:
    """Replace the core's specification and state, or raise DataError and change nothing.

    Returns:
        The state of the online optimizer, if the file has one.
    """
    kind, data, version = storage.read(path)
    if kind != "controller":
        raise DataError(f"{path} holds a {kind}, not a controller's state. Open it with load().")
    try:
        saved_structure = data["identity" if version == 1 else "structure"]
        _check_same(identity | _structure(core.spec), saved_structure)
        if version == 1:
            restored, optimizer = format_1.load(cast(format_1.FileData, data), core)
        else:
            present = format_2.upgraded(data) if version == 2 else data
            restored, optimizer = _load(cast(_FileData, present), core)
        _enforce_new_options(restored)
    except (ModelError, ConvergenceError, DataError) as error:
        raise DataError(f"{path} is of another model or controller: {error}") from None
    restored.spec.limits.sides = core.spec.limits.sides  # they may have been assigned since
    core.spec, core.state = restored.spec, restored.state
    return optimizer


def _structure(spec: ControlSpec) -> dict[str, object]:
    """Return what must be the same for a saved state to make sense."""
    return {
        "states": spec.system.state_names,
        "inputs and parameters": spec.system.settings.layout.labels,
        "outputs": spec.outputs.labels,
        "manipulate": spec.manipulated.tolist(),
        "measure": spec.noise_model.measured.tolist(),
        "estimate": spec.noise_model.estimated.entries.tolist(),
        "delays": spec.noise_model.delays.tolist(),
        "limits": spec.limits.entries.tolist(),
        "controlled outputs": spec.options.goal.outputs.tolist(),
    }


def _estimator_structure(spec: ControlSpec) -> dict[str, object]:
    """Return more of that, which can be compared only after assembling at the saved origin."""
    estimated = spec.noise_model.estimated
    return {
        "noise model": list(spec.estimator.augmented.noise_sqrt.shape),
        "bounds of the estimates": [estimated.logarithmic.tolist(), estimated.unit.tolist()],
        "relinearize": spec.options.relinearize,
    }


def _response(spec: ControlSpec) -> np.ndarray:
    """Return the result of the cycle at the origin, which shows whether the equations differ."""
    return np.append(spec.initial_cycle.next_state, spec.initial_cycle.outputs)


def _check_same(present: Mapping[str, object], saved: Mapping[str, object]) -> None:
    for key, value in present.items():
        if value != saved.get(key):
            raise DataError(f"they differ in {key}.")


def _load(data: _FileData, built: Core) -> tuple[Core, OptimizerState | None]:
    """Build a core from a file of the present format, with the options of the `built` one."""
    options, settings = built.spec.options, built.spec.system.settings
    origin = Decoder().record(data["origin"], Origin)

    # A parameter to which the new model gives a new value keeps it. That passes the test of the
    # response only if it does not enter the equations, as a limit does not. Every other parameter
    # gets the value that it was last assigned.
    built_settings = built.spec.origin.settings
    saved_settings = Decoder().record(data["state"]["loop"], LoopState).settings
    is_new = (built_settings != origin.settings) & (built_settings != saved_settings)
    is_new[: len(settings.inputs)] = False
    is_new[built.spec.noise_model.estimated.entries] = False
    origin = dataclasses.replace(origin, settings=np.where(is_new, built_settings, origin.settings))

    if isinstance(options.goal, TrackingGoal):  # the default weights follow the first set points
        goal = dataclasses.replace(options.goal, setpoints=data["first set points"])
        options = dataclasses.replace(options, goal=goal)
    # The saved meshes were fitted to the saved start, so they may differ from the new ones.
    meshes = zip(cycle_map(built.process).system.meshes, data["element edges"], strict=True)
    process = remeshed(built.process, [mesh.with_edges(edges) for mesh, edges in meshes])
    spec = assemble(cycle_map(process), options, origin)

    _check_same(_estimator_structure(spec), data["structure"])
    scales = np.append(spec.model.state_scale(spec.initial_cycle), spec.output_scales)
    tolerances = _RESPONSE_TOLERANCE * (scales + np.abs(data["response"]))
    if not np.all(np.abs(_response(spec) - data["response"]) <= tolerances):
        names = listing(np.array(settings.layout.labels)[is_new])
        raise DataError(f"they differ in response{f', and in {names}' if is_new.any() else ''}.")

    decoder = Decoder(data["solved cycles"], CycleEvaluator(spec.estimator.augmented, None))
    state = decoder.record(data["state"], ControllerState)
    state.loop.settings = np.where(is_new, built_settings, state.loop.settings)
    optimizer = decoder.record(data["optimizer"], OptimizerState) if data["optimizer"] else None
    return Core(built.process, spec, state), optimizer


def _enforce_new_options(core: Core) -> None:
    """Make a restored state obey options that differ from those it was saved with.

    The saved inputs are the next to be applied, so they are moved within the new bounds. A plan
    that no longer fits is invalidated, and an excursion that is now forbidden is ended.
    """
    spec, state = core.spec, core.state
    loop, planner, plan = state.loop, spec.planner, state.plan
    settings = core.estimated_settings()
    moves = planner.smallest_moves(settings, committed=np.full(len(spec.manipulated), np.nan))
    if moves.any() or spec.system.problems(settings):
        loop.settings = loop.settings.copy()
        loop.settings[spec.manipulated] = planner.apply_first_move(settings, moves)[
            spec.manipulated
        ]
    plan_fits = (
        len(plan.moves) == len(planner.cumulative)
        and len(plan.outputs) == spec.predictor.horizon
        and np.all(plan.active[:, 0] < spec.limits.count)
    )
    if moves.any() or not plan_fits:
        state.plan = plan.invalidated()
    if state.target and state.target.supervisor.on_excursion and not spec.max_travel_cycles:
        state.target.supervisor = SupervisorState()
