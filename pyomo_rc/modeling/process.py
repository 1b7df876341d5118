"""`Process`: a Pyomo model together with what makes it cyclic.

The functions after the class are the library's own interface to it. `system_of` gives its
equations, and `remeshed` and `respaced` give the same process on other grids in time and in space.
"""

import contextvars
import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import pandas as pd

from pyomo_rc.cache import CacheKey
from pyomo_rc.errors import ModelError, listing, unknown_name, warn, whole_number
from pyomo_rc.garbage_collection import collector_paused
from pyomo_rc.interrupts import interruptible
from pyomo_rc.modeling.axial.schemes import FINENESS
from pyomo_rc.modeling.builders import check_builder, expects_factor, warn_of_lost_arguments
from pyomo_rc.modeling.declarations import Input, Output, Phase
from pyomo_rc.modeling.layout import named
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.printing import series
from pyomo_rc.modeling.reading.rebinding import snapshot_of
from pyomo_rc.modeling.reading.snapshot import take_snapshot
from pyomo_rc.modeling.reading.time_dependence import KNOWN_INVARIANT
from pyomo_rc.modeling.summary import summary
from pyomo_rc.modeling.system import System

_CACHED_MESHES = 6
"""This many other meshes stay compiled for a process. Repeated solves ask for the same few."""
_OTHER_MESHES = CacheKey[dict[tuple[bytes, ...], System]]()
"""The systems on those meshes, by their edges, from the least to the most recently used."""
_IS_REBUILD = contextvars.ContextVar("is rebuild", default=False)
"""Whether a process is being built again for another grid. The first one has warned already."""


class Process:
    """A plant that runs in cycles. The model is copied and checked here, and left unchanged.

    It is a snapshot: what its rules read is copied too, so later changes in the program do not
    reach it. Print it to see what was understood, and what is ignored.

    Args:
        model: A Pyomo.DAE model or IDAES flowsheet, not yet discretized in time.
        phases: One `Phase`, or the phases in the order they run.
        inputs: `Input`s by name.
        outputs: `Mean`, `Integral`, `Final`, `Peak`, `Sampled`, `Duration`, `Ratio` or `Sum` by
            name. A phase that ends by itself adds one, its name followed by "_duration".
        parameters: Mutable Params or Vars by name. An indexed one takes an array.
        units: Labels for quantities without Pyomo units: by the name of an input, output or
            parameter, by a variable's short name ("T"), and for "time".
        refine: A function that builds this process again, so that its grid in space can be checked
            and refined. It is called without an argument, while our axial schemes make finer
            grids. If it needs an argument, it gets a whole factor, and must make its grid that much
            finer. So does one whose first argument defaults to 1, in a model without our schemes.
        streams: A function from a steady state, a `CSS`, to its stream table, a DataFrame of
            numbers.

    Raises:
        ModelError: If an argument is invalid, or the model cannot be solved as it is written: it is
            not square, has a high index, or has no form between its time points, for example. The
            message names the component, and how to mend it.

    Warns:
        ResultWarning: If a part of the model is ignored or may be misread, such as an initial
            condition in a later phase, or a rule that reads the value of a variable.

    Examples:
        A stirred tank is fed at 3 for the first half of each cycle, and at 1 for the second. In the
        cyclic steady state, its mean concentration is that of the feed.

        >>> import pyomo.environ as pyo
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> import pyomo_rc as rc
        >>> m = pyo.ConcreteModel()
        >>> m.t = ContinuousSet(bounds=(0, 2))
        >>> m.c = pyo.Var(m.t, initialize=0.0)
        >>> m.feed = pyo.Var(m.t, bounds=(0, 5))
        >>> m.dcdt = DerivativeVar(m.c, wrt=m.t)
        >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dcdt[t] == m.feed[t] - m.c[t])
        >>> process = rc.Process(
        ...     m,
        ...     rc.Phase(m.t),
        ...     inputs={"feed": rc.Input(m.feed, blocks=2, value=[3.0, 1.0])},
        ...     outputs={"mean": rc.Mean(m.c)},
        ... )
        >>> process
        <Process: 1 states; phases t; inputs feed; outputs mean>
        >>> print(round(rc.solve_css(process).outputs["mean"], 6))
        2.0
    """

    def __init__(
        self,
        model: Any,
        phases: Phase | Sequence[Phase],
        *,
        inputs: Mapping[str, Input] | None = None,
        outputs: Mapping[str, Output] | None = None,
        parameters: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
        refine: Callable[..., "Process"] | None = None,
        streams: Callable[..., pd.DataFrame] | None = None,
    ) -> None:
        phases = _checked_phases(phases)
        inputs = dict(named(inputs, "inputs"))
        outputs = dict(named(outputs, "outputs"))
        parameters = dict(named(parameters, "parameters"))
        _check_names([*inputs, *outputs, *parameters])
        for name, declared in inputs.items():
            if not isinstance(declared, Input):
                raise ModelError(f"Input {name} must be an Input, such as Input(m.feed).")
        if refine is not None:
            check_builder(refine)
        if streams is not None and not callable(streams):
            raise ModelError("streams must be a function from a steady state to a table.")
        unit_labels = dict(named(units, "units"))

        with interruptible(), collector_paused():
            system = System(take_snapshot(model, phases, inputs, outputs, parameters))
        _label_units(system, unit_labels)
        self._system = system
        self._streams = streams
        self._fineness = 1.0

        if ignored := [
            name for phase in system.phases[1:] for name in phase.initial_conditions.names
        ]:
            warn(
                f"{listing(ignored)} is ignored: a later phase starts where the one before it "
                "ends. To reset a state there, use Phase(carry=)."
            )
        if _IS_REBUILD.get():
            self._grids = _SpatialGrids(refine, self)
            return
        for message in system.snapshot.warnings:
            warn(message)
        self._grids = _SpatialGrids(snapshot_of(refine), self)
        if refine is not None:
            warn_of_lost_arguments(refine, self._grids.takes_factor)

    @property
    def inputs(self) -> pd.Series:
        """The nominal inputs."""
        settings = self._system.settings
        return series(settings.inputs.unpack(settings.nominal), "inputs")

    @property
    def parameters(self) -> pd.Series:
        """The nominal parameters."""
        settings = self._system.settings
        values = settings.nominal[len(settings.inputs) :]
        return series(settings.parameters.unpack(values), "parameters")

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return tuple(self._system.readout.layout.sizes)

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states at the start of a cycle."""
        return tuple(self._system.state_names)

    @property
    def units(self) -> dict[str, str]:
        """The units of each input, parameter and output; empty where none is known."""
        return dict(self._system.units)

    def refined(self, factor: int = 2) -> "Process":
        """Make the same process on finer grids.

        Args:
            factor: How many times as fine, from 1 to 100. Each time element is divided by it. The
                grid in space is refined too if the process has `refine`.

        Returns:
            A process with the same inputs, parameters and outputs.

        Raises:
            ModelError: If `factor` is out of range, the grid becomes too large, or `refine` builds
                a process with other inputs or parameters.
        """
        factor = whole_number(factor, "factor", most=100)
        grids = self._grids
        finer_in_space = self
        if grids.refine is not None and grids.takes_factor and grids.first is self:
            # Such a builder decides by itself what to refine, unless it ignores the factor.
            built = grids.refine(factor)
            if _unknown_count(built) > _unknown_count(self):
                return built
        elif grids.refine is not None:
            finer_in_space = respaced(self, self._fineness * factor)
        return remeshed(finer_in_space, [mesh.refined(factor) for mesh in self._system.meshes])

    def __copy__(self) -> "Process":
        # The default would go through `__reduce__`.
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __reduce__(self) -> NoReturn:
        raise ModelError("A Process cannot be pickled. Send the function that builds it instead.")

    def __str__(self) -> str:
        return summary(self._system)

    def __repr__(self) -> str:
        system = self._system
        return (
            f"<Process: {len(system.state_names)} states; phases {listing(system.snapshot.names)}; "
            f"inputs {listing(system.settings.inputs.sizes)}; outputs {listing(self.outputs)}>"
        )


def _checked_phases(phases: object) -> list[Phase]:
    items = list(phases) if isinstance(phases, list | tuple) else [phases]
    checked = [item for item in items if isinstance(item, Phase)]
    if not checked or len(checked) < len(items):
        raise ModelError("phases must be a Phase, such as Phase(m.t), or a list of them.")
    return checked


def _check_names(names: Sequence[object]) -> None:
    for name in names:
        if not isinstance(name, str) or not name or "[" in name:
            raise ModelError(f"The name {name!r} must be a string without '['.")
        if names.count(name) > 1:
            raise ModelError(
                f"The name {name!r} may be used once only, among all inputs, parameters and "
                "outputs."
            )


def _label_units(system: System, labels: Mapping[str, str]) -> None:
    """Put in the user's labels. A duration without units takes those of time."""
    for name, label in labels.items():
        if name in system.units:
            system.units[name] = label
        elif name in system.axis_units:
            system.axis_units[name] = label
        else:
            raise unknown_name(name, "name in units", [*system.units, *system.axis_units])
    for name, output in system.snapshot.outputs.items():
        if output.is_duration and not system.units[name]:
            system.units[name] = system.axis_units["time"]


def _unknown_count(process: Process) -> int:
    """Count the unknowns at all time points of a cycle."""
    system = system_of(process)
    pairs = zip(system.phases, system.meshes, strict=True)
    return sum(len(phase.unknowns) * len(mesh.samples) for phase, mesh in pairs)


class _SpatialGrids:
    """Builds one process on other grids in space. All those versions share this object.

    Attributes:
        refine: The user's builder, or None.
        first: The process as the user made it, whose fineness is 1.
        takes_factor: Whether the builder gets the fineness as its argument. Otherwise our axial
            schemes read it from `FINENESS`.
    """

    def __init__(self, refine: Callable[..., Process] | None, first: Process) -> None:
        self.refine = refine
        self.first = first
        has_axial_grids = bool(system_of(first).snapshot.grids)
        self.takes_factor = refine is not None and expects_factor(refine, has_axial_grids)
        self._first_fineness = FINENESS.get()  # not 1 if `first` was made inside another builder
        self._versions = {1.0: first}

    def at(self, fineness: float) -> Process:
        """Return the version with `fineness` times the first one's points in space."""
        if fineness not in self._versions:
            built = self._build(fineness)
            labels = system_of(self.first).settings.layout.labels
            if not isinstance(built, Process) or system_of(built).settings.layout.labels != labels:
                raise ModelError(
                    "refine must return a Process with the same inputs and parameters."
                )
            version = copy.copy(built)
            version._grids, version._fineness = self, fineness  # noqa: SLF001
            self._versions[fineness] = version
        return self._versions[fineness]

    def _build(self, fineness: float) -> object:
        assert self.refine is not None
        of_schemes = self._first_fineness * (1.0 if self.takes_factor else fineness)
        fineness_token = FINENESS.set(of_schemes)
        rules_token = KNOWN_INVARIANT.set(system_of(self.first).snapshot.invariant_rules)
        rebuild_token = _IS_REBUILD.set(True)
        try:
            with collector_paused():
                return self.refine(int(fineness)) if self.takes_factor else self.refine()
        finally:
            FINENESS.reset(fineness_token)
            KNOWN_INVARIANT.reset(rules_token)
            _IS_REBUILD.reset(rebuild_token)


def system_of(process: object) -> System:
    """Return the compiled system of a process. Anything else raises a `ModelError`."""
    if not isinstance(process, Process):
        raise ModelError(f"Expected a Process, but got {type(process).__name__}.")
    return process._system  # noqa: SLF001


def stream_table_function(process: Process) -> Callable[..., pd.DataFrame] | None:
    """Return what the user passed as `streams`."""
    return process._streams  # noqa: SLF001


def fineness_of(process: Process) -> float:
    """Return how many times as fine in space a process is as the one that the user made."""
    return process._fineness  # noqa: SLF001


def _grids_of(process: Process) -> _SpatialGrids:
    return process._grids  # noqa: SLF001


def can_refine_space(process: Process) -> bool:
    """Whether the process has `refine`, without which `respaced` cannot build it again."""
    return _grids_of(process).refine is not None


def refines_by_whole_factors(process: Process) -> bool:
    """Whether its `refine` takes the factor, so that a fineness must be a whole number."""
    return _grids_of(process).takes_factor


def remeshed(process: Process, meshes: Sequence[Mesh]) -> Process:
    """Return the same process on other meshes in time."""
    system = system_of(process)
    key = _mesh_key(meshes)
    if key == _mesh_key(system.meshes):
        return process
    with system.lock:
        systems = system.cache.get(_OTHER_MESHES, dict)
        systems[key] = systems.pop(key) if key in systems else system.on_meshes(meshes)
        if len(systems) > _CACHED_MESHES:
            del systems[next(iter(systems))]
        version = copy.copy(process)
        version._system = systems[key]  # noqa: SLF001
    return version


def _mesh_key(meshes: Sequence[Mesh]) -> tuple[bytes, ...]:
    return tuple(mesh.edges.tobytes() for mesh in meshes)


def respaced(process: Process, fineness: float) -> Process:
    """Return the same process on the same meshes in time, and on another grid in space."""
    return remeshed(_grids_of(process).at(fineness), system_of(process).meshes)


def builder_of(process: Process) -> Callable[[], Process] | None:
    """Return a function that builds the process again on the same grids, or None without `refine`.

    Unlike the process, it can be sent to a worker.
    """
    grids = _grids_of(process)
    if grids.refine is None:
        return None
    meshes = system_of(process).meshes
    return functools.partial(
        _build_again, grids.refine, grids.takes_factor, fineness_of(process), meshes
    )


def _build_again(
    refine: Callable[..., Process], takes_factor: bool, fineness: float, meshes: Sequence[Mesh]
) -> Process:
    first = refine(1) if takes_factor else refine()
    return remeshed(_SpatialGrids(refine, first).at(fineness), meshes)
