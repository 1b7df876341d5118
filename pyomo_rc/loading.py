"""Open a saved result."""

from typing import Any

import numpy as np

from pyomo_rc import storage
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.results import Run, unchecked
from pyomo_rc.errors import DataError, ModelError
from pyomo_rc.loops.record import ClosedLoopRun
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process, remeshed, respaced, system_of
from pyomo_rc.steady.css import CSS
from pyomo_rc.steady.design.optimum import Optimum, optima_data

_KINDS: dict[str, Any] = {kind._kind: kind for kind in (CSS, Optimum, Run, ClosedLoopRun)}


def load(path: storage.FilePath, process: Process | None = None) -> Any:
    """The `CSS`, `Optimum`, `Run` or `ClosedLoopRun` that its `save` wrote.

    Args:
        path: The file.
        process: If given, the file must be of this model. A CSS needs it for
            `model`, `gains` and `check_grid`.

    Raises:
        DataError: If the file is truncated, damaged, newer than this release, of another model,
            or too large for this machine's memory.
    """
    kind, data, version = storage.read(path)
    if kind not in _KINDS:
        raise DataError(f"{path} holds a {kind}, not a result. A controller reads it by restore().")
    data = _from_format_1(kind, data) if version == 1 else data
    result = _KINDS[kind](data)
    if process is not None:
        process = _on_stored_grid(process, data, path)
        system = process._system
        expected = {
            "state_names": system.state_names,
            "input_sizes": system.settings.inputs.sizes,
            "parameter_sizes": system.settings.parameters.sizes,
            "output_sizes": system.readout.layout.sizes,
        }
        for key, own in expected.items():
            if data[key] != own or list(data[key]) != list(own):
                raise DataError(f"{path} is of another model: its {key.split('_')[0]}s differ.")
        if isinstance(result, CSS):
            result = type(result)(data, process)
            _check_repeats(result, process, path)
    return result


def _from_format_1(kind: str, data: dict[str, Any]) -> dict[str, Any]:
    data = data | unchecked(np.shape(data["outputs"])[-1])
    if kind == ClosedLoopRun._kind:
        return data | {"alarms": [[] for _ in data["status"]]}
    if kind == Optimum._kind:  # which settings were free is not known
        data |= optima_data([[data["objective"], 1]], [])
    return data if kind == Run._kind else data | {"multiplier_error": 0.0}


def _on_stored_grid(process: Process, data: dict[str, Any], path: storage.FilePath) -> Process:
    """A solve may have refined the process's grids. Format 1 has their times only."""
    meshes = system_of(process).meshes
    if len(meshes) != len(data["profiles"]):
        return process
    stored = []
    for mesh, phase in zip(meshes, data["profiles"], strict=True):
        times = phase["times"]
        edges = phase.get("edges", ((times - times[0]) / np.ptp(times))[:: mesh.points])
        if (len(edges) - 1) * mesh.points + 1 != len(times):
            raise DataError(f"{path} is of another model: its collocation points differ.")
        same = len(edges) == len(mesh.edges) and np.allclose(edges, mesh.edges, 0, 1e-12)
        stored.append(mesh if same else Mesh(edges, mesh.points))
    try:
        if data["state_names"] != list(process.states) and process._grids.refine is not None:
            process = respaced(process, data["fineness"])
        return remeshed(process, stored)
    except ModelError as error:
        raise DataError(f"{path} is of another model: {error}") from None


def _check_repeats(css: CSS, process: Process, path: storage.FilePath) -> None:
    """The same names may hide other equations."""
    model = cycle_map(process)
    cycle = css._cycle(model)
    if np.abs(cycle.next_state - cycle.state).max() > 1e-5 * model.scale(cycle).max() + 1e-7:
        raise DataError(f"{path} is of another model: its state does not repeat in this one.")
