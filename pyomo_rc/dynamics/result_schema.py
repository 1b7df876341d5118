"""The keys and types of the plain data behind a result.

`Result.save` writes exactly this dictionary, so a key or a type changes only together with
`storage.VERSION`. Arrays over inputs, parameters or outputs follow the order of their `*_sizes`.
"""

from typing import Literal, TypedDict

import numpy as np

QuantityKind = Literal["input", "parameter", "output"]
Sizes = dict[str, int | None]
"""The length of each named quantity, or None for a scalar."""


class PhaseProfiles(TypedDict):
    """All variables of one phase over time."""

    phase: str
    variables: list[str]
    edges: np.ndarray  # (elements + 1,), as fractions of the phase
    times: np.ndarray  # (samples,), since the start of the cycle
    values: np.ndarray  # (samples, variables)


class StreamTable(TypedDict):
    """A flowsheet's stream table, with `values` of shape (rows, columns)."""

    rows: list[str]
    columns: list[str]
    values: np.ndarray


class JobRecord(TypedDict):
    """The call that made a result, for its report."""

    name: str
    options: dict[str, str]
    warnings: list[str]
    versions: dict[str, str]


class ResultData(TypedDict, total=False):
    """The data of any result. Which keys are present depends on its class, as listed below."""

    # Every result.
    input_sizes: Sizes
    parameter_sizes: Sizes
    output_sizes: Sizes
    units: dict[str, str]  # of inputs, parameters and outputs
    axis_units: dict[str, str]  # of time, and of the variables by their local names
    state_names: list[str]
    state: np.ndarray  # (states,), with which the next cycle starts
    profiles: list[PhaseProfiles]  # of the last cycle; empty if no plant was simulated
    inputs: np.ndarray  # (inputs,) in a steady state, and (cycles, inputs) in a run
    parameters: np.ndarray  # likewise
    outputs: np.ndarray  # likewise
    error_estimates: np.ndarray  # (outputs,), NaN if the grid was not checked
    fineness: float  # of the axial grids, relative to those of the process
    adapted: bool  # whether the grids were refined

    # Any result, unless it is from an old file or was not made by a public job.
    job: JobRecord

    # `Run`, unless it is from an old file.
    phase_names: list[str]
    durations: np.ndarray  # (cycles, phases)
    known: list[str]  # the settings that were scheduled or measured

    # `ClosedLoopRun`.
    measured: np.ndarray  # (cycles, outputs)
    setpoints: np.ndarray  # (cycles, outputs)
    estimated: list[str]  # the labels of the estimated parameters
    estimates: np.ndarray  # (cycles, estimated)
    status: list[str]  # by cycle
    alarms: list[list[str]]  # by cycle
    solve_time: np.ndarray  # (cycles,), in seconds
    limits: dict[str, list[float]]  # the lines to draw, by input or output
    shown: list[str]  # the names that are plotted by default

    # `CSS`.
    multipliers: np.ndarray  # (2, leading multipliers): the real and the imaginary parts
    multiplier_error: np.ndarray | float  # a scalar
    isolated: bool  # whether no multiplier is 1
    streams: StreamTable  # only if the process has such a table

    # `Optimum`.
    objective: float
    constraints: list[str]
    active: list[str]
    shadow_prices: np.ndarray  # (constraints,)
    optima: np.ndarray  # (local optima, columns)
    optima_columns: list[str]
