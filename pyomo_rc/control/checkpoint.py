"""Save a controller's state, and restore it into one that was built anew.

The new controller is assembled again at the saved one's origin, so that its defaults are the same
whatever inputs and estimates it was built with. Its own options and limits hold.
"""

import dataclasses
from typing import Any

import numpy as np

from pyomo_rc import storage
from pyomo_rc.control import format_1, format_2
from pyomo_rc.control.assembly import assemble
from pyomo_rc.control.core import Core
from pyomo_rc.control.encoding import Reader, Writer
from pyomo_rc.control.pipeline import longest_way
from pyomo_rc.control.spec import ControlSpec
from pyomo_rc.control.state import ControllerState, OptimizerState
from pyomo_rc.control.supervisor import Progress
from pyomo_rc.control.tracking import TrackingGoal
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.errors import ConvergenceError, DataError, ModelError, listing
from pyomo_rc.estimation.points import Relinearizer
from pyomo_rc.modeling.process import remeshed

_SAME_RESPONSE = 1e-5
"""Relative. Another machine's rounding stays far below this, and another model far above."""


def _structure(spec: ControlSpec) -> dict[str, Any]:
    """What must be the same for a saved state to make sense."""
    return {
        "states": spec.system.state_names,
        "inputs and parameters": spec.system.settings.layout.labels,
        "outputs": spec.outputs.labels,
        "manipulate": spec.moved.tolist(),
        "measure": spec.assumed.measured.tolist(),
        "estimate": spec.assumed.estimated.entries.tolist(),
        "delays": spec.assumed.delays.tolist(),
        "limits": spec.limits.entries.tolist(),
        "controlled outputs": spec.options.goal.outputs.tolist(),
    }


def _noise_model(spec: ControlSpec) -> dict[str, Any]:
    """The same for what depends on the origin too."""
    estimated = spec.assumed.estimated
    return {
        "noise model": list(spec.estimator.augmented.changes.shape),
        "bounds of the estimates": [estimated.logarithmic.tolist(), estimated.unit.tolist()],
        "relinearize": spec.options.relinearize,
    }


def _response(spec: ControlSpec) -> np.ndarray:
    """Tells other equations under the same names."""
    return np.append(spec.first.next_state, spec.first.outputs)


def save(
    path: storage.FilePath,
    core: Core,
    identity: dict[str, Any],
    optimizer: OptimizerState | None = None,
) -> None:
    """`identity` holds the owner's type, and whatever else must match when it is restored."""
    spec, goal, encoded = core.spec, core.spec.options.goal, Writer()
    with core.lock:
        state = encoded(core.state)
    data = {
        "structure": identity | _structure(spec) | _noise_model(spec),
        "response": _response(spec),
        "element edges": [mesh.edges for mesh in spec.system.meshes],
        "origin": encoded(spec.origin),
        "first set points": goal.setpoints if isinstance(goal, TrackingGoal) else None,
        "state": state,
        "optimizer": encoded(optimizer),
    }
    storage.write(path, "controller", data | {"solved cycles": encoded.cycles})


def restore(path: storage.FilePath, core: Core, identity: dict[str, Any]) -> OptimizerState | None:
    """Nothing is changed unless the whole file fits. Gives the optimizer's state, if it has one."""
    kind, data, version = storage.read(path)
    if kind != "controller":
        raise DataError(f"{path} holds a {kind}, not a controller's state. Open it with load().")
    try:
        _compare(
            identity | _structure(core.spec), data["identity" if version == 1 else "structure"]
        )
        if version == 1:
            restored, optimizer = format_1.load(data, core)
        else:
            restored, optimizer = _load(format_2.upgraded(data) if version == 2 else data, core)
        _obey_options(restored)
    except (ModelError, ConvergenceError, DataError) as error:
        raise DataError(f"{path} is of another model or controller: {error}") from None
    restored.spec.limits.sides = core.spec.limits.sides  # they may have been assigned since
    core.spec, core.state = restored.spec, restored.state
    return optimizer


def _compare(own: dict[str, Any], saved: dict[str, Any]) -> None:
    for key, value in own.items():
        if value != saved.get(key):
            raise DataError(f"they differ in {key}.")


def _load(data: dict[str, Any], core: Core) -> tuple[Core, OptimizerState | None]:
    plain, options, settings = Reader([], None), core.spec.options, core.spec.system.settings
    origin, built = plain(data["origin"]), core.spec.origin.vector
    # A parameter that the new model sets otherwise is kept. If it is no mere limit, the response
    # shows it. Any other has the value that it was last assigned.
    changed = (built != origin.vector) & (built != plain(data["state"]["loop"]).settings)
    changed[: len(settings.inputs)] = changed[core.spec.assumed.estimated.entries] = False
    origin = dataclasses.replace(origin, vector=np.where(changed, built, origin.vector))
    if isinstance(options.goal, TrackingGoal):  # the default weights follow the first set points
        goal = dataclasses.replace(options.goal, setpoints=data["first set points"])
        options = dataclasses.replace(options, goal=goal)
    # The meshes were fitted to the start, which may be another now.
    pairs = zip(cycle_map(core.process).system.meshes, data["element edges"], strict=True)
    process = remeshed(core.process, [mesh.with_edges(saved) for mesh, saved in pairs])
    spec = assemble(cycle_map(process), options, origin)

    _compare(_noise_model(spec), data["structure"])
    sizes = np.append(spec.model.scale(spec.first), spec.reach) + np.abs(data["response"])
    if not np.all(np.abs(_response(spec) - data["response"]) <= _SAME_RESPONSE * sizes):
        names = listing(np.array(settings.layout.labels)[changed])
        raise DataError(f"they differ in response{f', and in {names}' if changed.any() else ''}.")
    solved = Reader(data["solved cycles"], Relinearizer(spec.estimator.augmented, None))
    state: ControllerState = solved(data["state"])
    state.loop.settings = np.where(changed, built, state.loop.settings)
    return Core(core.process, spec, state), plain(data["optimizer"])


def _obey_options(core: Core) -> None:
    """The saved inputs are the next to be applied, so they must be within the new limits. And a
    saved excursion does not go on in a controller that forbids them."""
    loop, planner, target = core.state.loop, core.spec.planner, core.state.target
    believed = core.believed()
    moves = planner.least_moves(believed, np.full(len(planner.moved), np.nan))
    if moves.any() or core.spec.system.problems(believed):
        loop.settings = loop.settings.copy()
        loop.settings[planner.moved] = planner.apply(believed, moves)[planner.moved]
    plan = core.state.plan
    same_shape = (len(plan.moves), len(plan.outputs)) == (
        len(planner.total),
        core.spec.predictor.horizon,
    )
    if moves.any() or not same_shape or np.any(plan.active[:, 0] >= core.spec.limits.count):
        core.state.plan = plan.outdated()
    if target and target.progress.travelling and not longest_way(core.spec):
        target.progress = Progress()
