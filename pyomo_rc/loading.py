"""Open a saved result, convert it from an older format, and check it against a model.

`storage` reads the file. This module sits above all result classes, because it builds any of them.
"""

from typing import cast

import numpy as np

from pyomo_rc import storage
from pyomo_rc.dynamics.cycle import cycle_map
from pyomo_rc.dynamics.result_schema import ResultData
from pyomo_rc.dynamics.results import Run, kind_of, unchecked_grid_data
from pyomo_rc.errors import DataError, ModelError
from pyomo_rc.loops.record import ClosedLoopRun
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.process import Process, can_refine_space, remeshed, respaced, system_of
from pyomo_rc.steady.css import CSS, cycle_of
from pyomo_rc.steady.design.optimum import Optimum, optima_data

_RESULT_CLASSES: dict[str, type[CSS] | type[Run]] = {
    kind_of(result_class): result_class for result_class in (CSS, Optimum, Run, ClosedLoopRun)
}
"""By the kind that a file declares."""
_EDGE_TOLERANCE = 1e-12
"""Element edges, as fractions of a phase, that differ by less are the same up to rounding."""
_PERIODICITY_RTOL = 1e-5
_PERIODICITY_ATOL = 1e-7
"""A stored steady state must repeat to these tolerances, which are well above a solve's own."""


def load(path: storage.FilePath, process: Process | None = None) -> CSS | Run:
    """Open a result that its `save` method wrote, in this release or an earlier one.

    Args:
        path: The file.
        process: The model that gave the result. The file is then checked against it. A CSS needs
            it for `model`, `gains` and `check_grid`; by default only the stored values are there.

    Returns:
        A `CSS`, an `Optimum`, a `Run` or a `ClosedLoopRun`, as it was saved.

    Raises:
        DataError: If the file cannot be read, holds no result, or is truncated, damaged, newer
            than this release, of another model, or too large for the memory.
        ModelError: If `process` is not a `Process`.

    Examples:
        >>> import pyomo_rc as rc
        >>> from flowsheets import smb
        >>> run = rc.simulate(smb.build(), cycles=2, check_grid=False)
        >>> run.save("run.json")
        >>> rc.load("run.json").outputs.equals(run.outputs)
        True
    """
    kind, stored, version = storage.read(path)
    if kind not in _RESULT_CLASSES:
        raise DataError(f"{path} holds a {kind}, not a result. A controller reads it by restore().")
    result_class = _RESULT_CLASSES[kind]
    data = cast(ResultData, stored)
    if version == 1:
        data = _from_format_1(result_class, data)
    result = result_class(data)
    if process is None:
        return result
    process = _on_stored_grid(process, data, path)
    _check_names(process, data, path)
    if isinstance(result, CSS):
        result = type(result)(data, process)
        _check_periodicity(result, process, path)
    return result


def _from_format_1(result_class: type[CSS] | type[Run], data: ResultData) -> ResultData:
    """Add the entries that format 1 lacks, with values that claim nothing."""
    data = data | unchecked_grid_data(np.shape(data["outputs"])[-1])
    if result_class is ClosedLoopRun:
        data["alarms"] = [[] for _ in data["status"]]
    if result_class is Optimum:
        # It holds one optimum, and does not say which inputs and parameters were free.
        data |= optima_data([[data["objective"], 1]], [])
    if issubclass(result_class, CSS):
        data["multiplier_error"] = 0.0
    return data


def _on_stored_grid(process: Process, data: ResultData, path: storage.FilePath) -> Process:
    """Return the process on the grids of the stored result, which a solve may have refined."""
    meshes = system_of(process).meshes
    if len(meshes) != len(data["profiles"]):
        return process
    stored_meshes = []
    for mesh, profile in zip(meshes, data["profiles"], strict=True):
        times = profile["times"]
        # Format 1 has no edges, but every element ends on a collocation point.
        edges = profile.get("edges", ((times - times[0]) / np.ptp(times))[:: mesh.points])
        if (len(edges) - 1) * mesh.points + 1 != len(times):
            raise DataError(f"{path} is of another model: its collocation points differ.")
        is_same_mesh = len(edges) == len(mesh.edges) and np.allclose(
            edges, mesh.edges, rtol=0, atol=_EDGE_TOLERANCE
        )
        stored_meshes.append(mesh if is_same_mesh else Mesh(edges, mesh.points))
    try:
        if data["state_names"] != list(process.states) and can_refine_space(process):
            process = respaced(process, data["fineness"])
        return remeshed(process, stored_meshes)
    except ModelError as error:
        raise DataError(f"{path} is of another model: {error}") from None


def _check_names(process: Process, data: ResultData, path: storage.FilePath) -> None:
    """Raise `DataError` unless the file has the model's names and sizes, in the same order."""
    system = system_of(process)
    comparisons = {
        "states": (data["state_names"], system.state_names),
        "inputs": (data["input_sizes"], system.settings.inputs.sizes),
        "parameters": (data["parameter_sizes"], system.settings.parameters.sizes),
        "outputs": (data["output_sizes"], system.readout.layout.sizes),
    }
    for quantities, (stored, expected) in comparisons.items():
        if stored != expected or list(stored) != list(expected):
            raise DataError(f"{path} is of another model: its {quantities} differ.")


def _check_periodicity(css: CSS, process: Process, path: storage.FilePath) -> None:
    """Simulate one cycle from the stored state, since equal names may hide other equations."""
    model = cycle_map(process)
    cycle = cycle_of(css, model)
    tolerance = _PERIODICITY_RTOL * model.state_scale(cycle).max() + _PERIODICITY_ATOL
    if np.abs(cycle.next_state - cycle.state).max() > tolerance:
        raise DataError(f"{path} is of another model: its state does not repeat in this one.")
