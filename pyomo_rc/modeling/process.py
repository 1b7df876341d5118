"""A Pyomo model together with what makes it cyclic."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from pyomo_rc.errors import ModelError, listing, unknown_name, whole_number
from pyomo_rc.modeling.declarations import Input, Output, Phase
from pyomo_rc.modeling.layout import named
from pyomo_rc.modeling.system import System, declare


class Process:
    """A plant that runs in cycles. The model is copied and checked here, and left unchanged.

    Args:
        model: A Pyomo.DAE model or IDAES flowsheet, not yet discretized in time.
        phases: One `Phase`, or the phases in the order they run.
        inputs: `Input`s by name.
        outputs: `Mean`, `Final`, `Peak`, `Sampled` or `Ratio` by name.
        parameters: Mutable Params or Vars by name. An indexed one takes an array.
        units: Labels for quantities without Pyomo units: by the name of an input, output or
            parameter, by a variable's own short name ("T"), and for "time".
        refine: Builds the same process on a grid that is finer by a given factor, in space as well
            as time. Without it, `refined` splits the time elements only.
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
        refine: Callable[[int], "Process"] | None = None,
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
        self._labels = dict(named(units, "units"))
        self._refine = refine
        self._adopt(System(declare(model, stages, *groups)))

    def _adopt(self, system: System) -> None:
        for name, label in self._labels.items():
            tables = [table for table in (system.units, system.axis_units) if name in table]
            if not tables:
                raise unknown_name(name, "name in units", [*system.units, *system.axis_units])
            tables[0][name] = label
        self._system = system

    @property
    def inputs(self) -> pd.Series:
        """The nominal inputs."""
        settings = self._system.settings
        return pd.Series(settings.inputs.unpack(settings.nominal), name="inputs")

    @property
    def parameters(self) -> pd.Series:
        """The nominal parameters."""
        settings = self._system.settings
        values = settings.nominal[len(settings.inputs) :]
        return pd.Series(settings.parameters.unpack(values), name="parameters")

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
        if self._refine is not None:
            return self._refine(factor)
        declared = self._system.declared
        meshes = [mesh.refined(factor) for mesh in declared.meshes]
        finer = object.__new__(Process)
        vars(finer).update(vars(self))
        finer._adopt(System(dataclasses.replace(declared, meshes=meshes)))
        return finer

    def __reduce__(self) -> Any:
        raise ModelError("A Process cannot be pickled. Send the function that builds it instead.")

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
