"""Refuse models that would give a wrong answer, and say how to mend them."""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc

from pyomo_rc.errors import ModelError, listing
from pyomo_rc.modeling.compiling.decomposition import surplus_rows
from pyomo_rc.modeling.mesh import Mesh
from pyomo_rc.modeling.reading.leaves import variables_in
from pyomo_rc.modeling.reading.rules import time_in
from pyomo_rc.modeling.reading.tracks import Track, Tracks

_KNOWN_KINDS = pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix, Arc
MOST_VARIABLES = 200_000
MOST_UNKNOWNS = 50_000_000


def check_model(model: Any, times: Sequence[Any]) -> None:
    if not isinstance(model, pyo.Block) or model.is_indexed() or not model.is_constructed():
        raise ModelError("The model must be a ConcreteModel, or an instance of an AbstractModel.")
    sets = list(model.component_objects(ContinuousSet))
    for k, time in enumerate(times):
        if not any(time is known for known in sets):
            raise ModelError(f"A Phase needs a ContinuousSet of this model, not {time!s}.")
        if any(time is earlier for earlier in times[:k]):
            raise ModelError(f"Two phases share {time.name}. Give each its own ContinuousSet.")
        if "scheme" in time.get_discretization_info():
            raise ModelError(
                f"{time.name} is already discretized. Pass the model before that step, and set "
                "the grid with Phase(elements=, points=)."
            )
    for integral in model.component_objects(Integral):
        raise ModelError(
            f"{integral.name} is an Integral, which Pyomo sums by the trapezoid rule. Remove it: "
            "use the output Mean over time, or a weighted sum over space."
        )
    for derivative in model.component_objects(DerivativeVar):
        _check_derivative(derivative, times)
    for variable in model.component_objects(pyo.Var):
        if isinstance(variable, DerivativeVar):  # discretized, so it counts as a Var
            _check_slopes_joined(model, variable)
    count = sum(len(var) for var in model.component_objects((pyo.Var, DerivativeVar)))
    if count > MOST_VARIABLES * 2 * max(len(time) for time in times):
        raise ModelError(f"The model is above the limit of {MOST_VARIABLES:,} variables in time.")


def _check_derivative(derivative: Any, times: Sequence[Any]) -> None:
    sets = derivative.get_continuousset_list()
    in_time = [s for s in sets if any(s is time for time in times)]
    if in_time and len(sets) > 1:
        raise ModelError(
            f"{derivative.name} is a second or mixed derivative in time. Chain two first "
            "derivatives: add a Var equal to the inner one, and differentiate that."
        )
    if in_time and isinstance(derivative.get_state_var(), DerivativeVar):
        raise ModelError(f"{derivative.name} differentiates a derivative. Put a Var in between.")
    if not in_time:
        raise ModelError(
            f"{derivative.name} is a derivative in {sets[0].name}, which is neither a phase nor "
            "discretized. Discretize space first (apply_to(m, wrt=m.z)), or add the Phase."
        )


def _check_slopes_joined(model: Any, derivative: Any) -> None:
    """Pyomo's collocation joins the values of its elements, but not their slopes. With a second
    derivative at the joints in place of that condition, it converges to a wrong answer."""
    sets, positions = derivative.get_continuousset_list(), derivative.get_state_var()._contset
    for space in {id(s): s for s in sets if sum(s is other for other in sets) > 1}.values():
        scheme = space.get_discretization_info().get("scheme", "")
        joints = set(space.get_finite_elements()[1:-1]) if "LAGRANGE" in scheme else set()
        rows = (
            row
            for row in model.component_data_objects(pyo.Constraint, active=True)
            if joints and not row.parent_component().local_name.endswith("_disc_eq")
        )
        for row in rows:
            used = (v for v in variables_in(row.expr) if v.parent_component() is derivative)
            if any(time_in(v.index(), positions[space]) in joints for v in used):
                raise ModelError(
                    f"{row.parent_component().name} uses {derivative.name}, a second derivative in "
                    f"{space.name}, with dae.collocation. That does not join the slopes of its "
                    "elements, so it converges to a wrong answer. Use rc.SpectralElements, "
                    "dae.finite_difference with scheme='CENTRAL', or one element (nfe=1)."
                )


def check_size(variables: int, mesh: Mesh) -> None:
    samples = len(mesh.samples)
    if variables > MOST_VARIABLES or variables * samples > MOST_UNKNOWNS:
        raise ModelError(
            f"A phase has {variables:,} variables at {samples:,} time points; the limits are "
            f"{MOST_VARIABLES:,} variables and {MOST_UNKNOWNS:,} in all. Use a coarser grid."
        )


def check_kinds(model: Any) -> None:
    """Whatever restricts the model in a way that is not read here must not pass for absent."""
    for component in model.component_objects(active=True):
        if isinstance(component, ActiveComponent) and component.ctype not in _KNOWN_KINDS:
            raise ModelError(
                f"{component.name} is a {component.ctype.__name__}, which is not supported. "
                "Write it as smooth equations and inequalities, or deactivate it."
            )


def active_equations(tracks: Tracks, phase: int | None, time: Any) -> list[Track]:
    found = []
    for track in tracks.of_kind(pyo.Constraint, phase):
        if phase is not None and track.last.equality:
            later = set(track.data) - {tracks.times[phase].first()}
            if later & track.inactive and not later <= track.inactive:
                raise ModelError(f"{track.name} is deactivated at some time points only.")
        if time in track.data and time not in track.inactive and track.data[time].equality:
            found.append(track)
    return found


def check_square(
    pattern: Any, equations: Sequence[str], unknowns: Sequence[Track], phase: str
) -> None:
    """`pattern` marks the unknowns, or their derivatives, in each equation."""
    extra, free = surplus_rows(pattern), surplus_rows(pattern.T)
    if not len(extra) and not len(free):
        return
    message = f"Phase {phase} has {len(unknowns)} unknowns and {len(equations)} equations."
    if len(free):
        # A variable without a derivative is the likelier culprit, and those come last.
        names = [unknowns[k].name for k in free[::-1]]
        message += (
            f" Not determined: {listing(names, 12)}. Fix the missing one, declare it as an Input "
            "or a parameter, or add its equation."
        )
    if len(extra):
        message += (
            f" Too many equations among: {listing([equations[k] for k in extra[::-1]], 12)}. "
            "Remove one, or free a variable in them."
        )
    raise ModelError(message)
