"""Refuse models that would give a wrong answer, and say how to mend them.

Each check raises a `ModelError` that names the component at fault.
"""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc

from pyomo_rc.errors import ModelError
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.reading.leaves import variables_in
from pyomo_rc.modeling.reading.rules import time_in
from pyomo_rc.modeling.reading.tracks import Track, Tracks

COLLOCATION_SUFFIX = "_disc_eq"
"""Pyomo names the equations that discretize a derivative after it, with this ending."""
_SUPPORTED_KINDS = pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix, Arc
_MOST_VARIABLES = 200_000
"""In one phase, at one time point."""
_MOST_UNKNOWNS = 50_000_000
"""In one phase, at all its time points together."""


def check_model(model: Any, time_sets: Sequence[Any]) -> None:
    """Check the user's model before it is copied: its time sets, its derivatives and its size."""
    if not isinstance(model, pyo.Block) or model.is_indexed() or not model.is_constructed():
        raise ModelError("The model must be a ConcreteModel, or an instance of an AbstractModel.")
    _check_time_sets(model, time_sets)
    for integral in model.component_objects(Integral):
        raise ModelError(
            f"{integral.name} is an Integral, which Pyomo sums by the trapezoid rule. Remove it: "
            "use the output Mean over time, or a weighted sum over space."
        )
    for derivative in model.component_objects(DerivativeVar):
        _check_derivative(derivative, time_sets)
    for variable in model.component_objects(pyo.Var):
        if isinstance(variable, DerivativeVar):  # once discretized, it counts as a Var
            _check_slopes_joined(model, variable)
    # A rough bound, which spares copying a model that `check_size` would refuse.
    count = sum(len(variable) for variable in model.component_objects((pyo.Var, DerivativeVar)))
    if count > _MOST_VARIABLES * 2 * max(len(time_set) for time_set in time_sets):
        raise ModelError(f"The model is above the limit of {_MOST_VARIABLES:,} variables in time.")


def _check_time_sets(model: Any, time_sets: Sequence[Any]) -> None:
    in_model = list(model.component_objects(ContinuousSet))
    for k, time_set in enumerate(time_sets):
        if not any(time_set is candidate for candidate in in_model):
            raise ModelError(f"A Phase needs a ContinuousSet of this model, not {time_set!s}.")
        if any(time_set is earlier for earlier in time_sets[:k]):
            raise ModelError(f"Two phases share {time_set.name}. Give each its own ContinuousSet.")
        if "scheme" in time_set.get_discretization_info():
            raise ModelError(
                f"{time_set.name} is already discretized. Pass the model before that step, and set "
                "the grid with Phase(elements=, points=)."
            )


def _check_derivative(derivative: Any, time_sets: Sequence[Any]) -> None:
    """A derivative that is not yet discretized must be a first derivative in time."""
    sets = derivative.get_continuousset_list()
    if not any(wrt is time_set for wrt in sets for time_set in time_sets):
        raise ModelError(
            f"{derivative.name} is a derivative in {sets[0].name}, which is neither a phase nor "
            "discretized. Discretize space first (apply_to(m, wrt=m.z)), or add the Phase."
        )
    if len(sets) > 1:
        raise ModelError(
            f"{derivative.name} is a second or mixed derivative in time. Chain two first "
            "derivatives: add a Var equal to the inner one, and differentiate that."
        )
    if isinstance(derivative.get_state_var(), DerivativeVar):
        raise ModelError(f"{derivative.name} differentiates a derivative. Put a Var in between.")


def _check_slopes_joined(model: Any, derivative: Any) -> None:
    """Refuse a second derivative in space at the joints of Pyomo's collocation elements.

    Pyomo joins the values of its elements, but not their slopes. With the balance at the joints in
    place of that condition, the scheme converges to a wrong answer.
    """
    sets = derivative.get_continuousset_list()
    positions = derivative.get_state_var()._contset  # noqa: SLF001
    repeated = {id(wrt): wrt for wrt in sets if sum(wrt is other for other in sets) > 1}
    for space in repeated.values():
        if "LAGRANGE" not in space.get_discretization_info().get("scheme", ""):
            continue
        if not (joints := set(space.get_finite_elements()[1:-1])):
            continue
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            component = constraint.parent_component()
            if component.local_name.endswith(COLLOCATION_SUFFIX):
                continue
            used = (v for v in variables_in(constraint.expr) if v.parent_component() is derivative)
            if any(time_in(member.index(), positions[space]) in joints for member in used):
                raise ModelError(
                    f"{component.name} uses {derivative.name}, a second derivative in "
                    f"{space.name}, with dae.collocation. That does not join the slopes of its "
                    "elements, so it converges to a wrong answer. Use rc.SpectralElements, "
                    "dae.finite_difference with scheme='CENTRAL', or one element (nfe=1)."
                )


def check_size(variables: int, mesh: Mesh) -> None:
    """Check that a phase with this many variables at each time point fits into memory."""
    samples = len(mesh.samples)
    if variables > _MOST_VARIABLES or variables * samples > _MOST_UNKNOWNS:
        raise ModelError(
            f"A phase has {variables:,} variables at {samples:,} time points; the limits are "
            f"{_MOST_VARIABLES:,} variables and {_MOST_UNKNOWNS:,} in all. Use a coarser grid."
        )


def check_kinds(model: Any) -> None:
    """Refuse active components that we would ignore, such as disjunctions."""
    for component in model.component_objects(active=True):
        if isinstance(component, ActiveComponent) and component.ctype not in _SUPPORTED_KINDS:
            raise ModelError(
                f"{component.name} is a {component.ctype.__name__}, which is not supported. "
                "Write it as smooth equations and inequalities, or deactivate it."
            )


def active_equations(tracks: Tracks, phase: int | None, time: float | None) -> list[Track]:
    """List a phase's equalities that are active at a time; with None, those without a time index.

    After the first time point, an equality must be active at all points or at none.
    """
    equations = []
    for track in tracks.of_kind(pyo.Constraint, phase):
        if phase is not None and track.last.equality:
            later = set(track.data) - {tracks.times[phase].first()}
            if later & track.inactive and not later <= track.inactive:
                raise ModelError(f"{track.name} is deactivated at some time points only.")
        if time in track.data and time not in track.inactive and track.data[time].equality:
            equations.append(track)
    return equations
