"""A Pyomo model together with what makes it cyclic."""

import contextvars
import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from pyomo_rc.cache import CacheKey
from pyomo_rc.errors import ModelError, listing, unknown_name, warn, whole_number
from pyomo_rc.garbage_collection import collector_paused
from pyomo_rc.interrupts import interruptible
from pyomo_rc.modeling.axial.schemes import FINENESS
from pyomo_rc.modeling.declarations import Input, Output, Phase
from pyomo_rc.modeling.layout import named
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.printing import series
from pyomo_rc.modeling.reading.rebinding import snapshot_of
from pyomo_rc.modeling.reading.snapshot import declare
from pyomo_rc.modeling.reading.time_dependence import PLAIN_RULES
from pyomo_rc.modeling.summary import summary
from pyomo_rc.modeling.system import System

_KEPT_GRIDS = 6
"""Other meshes that a process keeps compiled. Repeated solves ask for the same few."""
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
            parameter, by a variable's own short name ("T"), and for "time".
        refine: Builds this process again, so that its grid in space can be checked and refined.
            It is called without an argument, while our axial schemes make finer grids. If it needs
            an argument, it gets a whole factor, and must make its own grid that much finer. So does
            one whose first argument defaults to 1, in a model without our schemes.
        streams: Gives the stream table of a steady state, from that `CSS`, as a DataFrame of
            numbers.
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
        streams: Callable[[Any], pd.DataFrame] | None = None,
    ) -> None:
        stages: list[Any] = list(phases) if isinstance(phases, list | tuple) else [phases]
        if not stages or not all(isinstance(phase, Phase) for phase in stages):
            raise ModelError("phases must be a Phase, such as Phase(m.t), or a list of them.")
        groups = [
            dict(named(values, argument))
            for argument, values in (
                ("inputs", inputs),
                ("outputs", outputs),
                ("parameters", parameters),
            )
        ]
        names = [name for group in groups for name in group]
        for name in names:
            if not isinstance(name, str) or not name or "[" in name or names.count(name) > 1:
                raise ModelError(f"The name {name!r} must be a string without '[', used once.")
        for name, given in groups[0].items():
            if not isinstance(given, Input):
                raise ModelError(f"Input {name} must be an Input, such as Input(m.feed).")
        if refine is not None:
            _check_builder(refine)
        if streams is not None and not callable(streams):
            raise ModelError("streams must be a function from a steady state to a table.")
        self._streams = streams
        labels = dict(named(units, "units"))
        with interruptible(), collector_paused():
            self._system = system = System(declare(model, stages, *groups))
        for name, label in labels.items():
            tables = [table for table in (system.units, system.axis_units) if name in table]
            if not tables:
                raise unknown_name(name, "name in units", [*system.units, *system.axis_units])
            tables[0][name] = label
        for name, output in system.declared.outputs.items():
            if output.is_duration:
                system.units[name] = system.units[name] or system.axis_units["time"]
        if late := [name for phase in system.phases[1:] for name in phase.start.names]:
            warn(
                f"{listing(late)} is ignored: a later phase starts where the one before it ends. "
                "To reset a state there, use Phase(carry=)."
            )
        for doubt in () if _IS_REBUILD.get() else system.declared.doubts:
            warn(doubt)
        self._grids = _Grids(refine if _IS_REBUILD.get() else snapshot_of(refine), self)
        if refine is not None and not _IS_REBUILD.get():
            _warn_of_lost_arguments(refine, skipped=int(self._grids.takes_factor))
        self._fineness = 1.0
        """How much finer it is in space than the first process of its `_grids`."""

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
        """The same process on a grid `factor` times as fine."""
        factor = whole_number(factor, "factor", most=100)
        grids = self._grids
        finer = self
        if grids.takes_factor and grids.first is self:
            if _size(built := grids.refine(factor)) > _size(self):
                return built
        elif grids.refine:
            finer = respaced(self, self._fineness * factor)
        return remeshed(finer, [mesh.refined(factor) for mesh in self._system.meshes])

    def __copy__(self) -> "Process":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __reduce__(self) -> Any:
        raise ModelError("A Process cannot be pickled. Send the function that builds it instead.")

    def __str__(self) -> str:
        return summary(self._system)

    def __repr__(self) -> str:
        system = self._system
        return (
            f"<Process: {len(system.state_names)} states; phases {listing(system.declared.names)}; "
            f"inputs {listing(system.settings.inputs.sizes)}; outputs {listing(self.outputs)}>"
        )


def system_of(process: Any) -> System:
    if not isinstance(process, Process):
        raise ModelError(f"Expected a Process, but got {type(process).__name__}.")
    return process._system


class _Grids:
    """What the versions of one process on different grids share."""

    def __init__(self, refine: Any, first: Process) -> None:
        self.refine, self.first, self._context = refine, first, FINENESS.get()
        self.takes_factor = refine is not None and _takes_factor(refine, first)
        self._built = {1.0: first}

    def at(self, fineness: float) -> Process:
        if fineness not in self._built:
            token = FINENESS.set(self._context * (1.0 if self.takes_factor else fineness))
            probed = PLAIN_RULES.set(self.first._system.declared.plain_rules)
            rebuild = _IS_REBUILD.set(True)
            try:
                with collector_paused():
                    built = self.refine(int(fineness)) if self.takes_factor else self.refine()
            finally:
                FINENESS.reset(token)
                PLAIN_RULES.reset(probed)
                _IS_REBUILD.reset(rebuild)
            old, new = self.first._system, getattr(built, "_system", None)
            if new is None or new.settings.layout.labels != old.settings.layout.labels:
                raise ModelError(
                    "refine must return a Process with the same inputs and parameters."
                )
            built = copy.copy(built)
            built._grids, built._fineness = self, fineness
            self._built[fineness] = built
        return self._built[fineness]


def _size(process: Process) -> int:
    system = system_of(process)
    pairs = zip(system.phases, system.meshes, strict=True)
    return sum(len(phase.unknowns) * len(mesh.samples) for phase, mesh in pairs)


def _check_builder(refine: Any) -> None:
    if not callable(refine):
        raise ModelError("refine must be the function that builds the process.")
    try:
        parameters = inspect.signature(refine).parameters.values()
    except ValueError:  # it has no signature
        return
    is_open = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    needed = [p for p in parameters if p.default is p.empty and p.kind not in is_open]
    if len(needed) > 1 or any(p.kind is p.KEYWORD_ONLY for p in needed):
        raise ModelError(
            f"refine needs {listing(p.name for p in needed)}, but gets at most a factor. Pass a "
            "lambda that supplies the arguments."
        )


def _warn_of_lost_arguments(refine: Any, skipped: int) -> None:
    """A builder that passes itself as `refine` is called again with its defaults."""
    frame: Any = inspect.currentframe()
    while frame is not None and frame.f_code is not getattr(refine, "__code__", None):
        frame = frame.f_back
    for p in list(inspect.signature(refine).parameters.values())[skipped:] if frame else ():
        value = frame.f_locals.get(p.name)
        is_plain = all(isinstance(own, int | float | str) for own in (value, p.default))
        if is_plain and value != p.default:
            warn(
                f"refine would build another plant, with {p.name}={p.default!r} in place of "
                f"{value!r}. Pass a lambda that repeats the arguments."
            )


def _takes_factor(refine: Callable[..., Any], process: Process) -> bool:
    """An optional argument may mean anything. It is the factor only if nothing else can refine."""
    try:
        signature = inspect.signature(refine)
        name = next(iter(signature.bind(2).arguments))
    except (TypeError, ValueError):
        return False
    parameter = signature.parameters[name]
    if parameter.default is parameter.empty:
        return parameter.kind is not parameter.VAR_POSITIONAL
    is_one = type(parameter.default) is int and parameter.default == 1
    return is_one and not process._system.declared.grids


_OTHER_MESHES = CacheKey[dict[tuple[bytes, ...], System]]()


def remeshed(process: Process, meshes: Sequence[Mesh]) -> Process:
    """The same process on other meshes in time."""
    system = process._system
    own, key = (tuple(mesh.edges.tobytes() for mesh in m) for m in (system.meshes, meshes))
    if key == own:
        return process
    with system.lock:
        kept = system.cache.get(_OTHER_MESHES, dict)
        kept[key] = kept.pop(key) if key in kept else system.on(meshes)
        if len(kept) > _KEPT_GRIDS:
            del kept[next(iter(kept))]
        other = copy.copy(process)
        other._system = kept[key]
    return other


def respaced(process: Process, fineness: float) -> Process:
    """The same process on the same meshes in time, and on another grid in space."""
    return remeshed(process._grids.at(fineness), process._system.meshes)


def builder_of(process: Process) -> Callable[[], Process] | None:
    """A function that builds the process again on the same grids, which a worker can be sent."""
    grids = process._grids
    if grids.refine is None:
        return None
    first = functools.partial(grids.refine, *[1] * grids.takes_factor)
    meshes = process._system.meshes
    return functools.partial(_rebuilt, first, grids.refine, process._fineness, meshes)


def _rebuilt(
    first: Callable[[], Process],
    refine: Callable[..., Process],
    fineness: float,
    meshes: Sequence[Mesh],
) -> Process:
    return remeshed(_Grids(refine, first()).at(fineness), meshes)
