"""Solve a cycle with an adaptive integrator (CVODES or IDAS, through CasADi).

A simulated plant can use this in place of the cycle map, so that it does not share the controller's
discretization error in time. The equations are the same, and so are the times at which the outputs
are sampled.
"""

import contextlib
import functools
import io
from typing import Any

import casadi as ca
import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.phase_solution import PhaseSolution
from pyomo_rc.dynamics.stepping import Stepper
from pyomo_rc.errors import BreakdownError, ModelError
from pyomo_rc.kernel.elements import Elements
from pyomo_rc.kernel.graph import Op
from pyomo_rc.modeling.compiling.equations import Equations

_CASADI_NAMES = {"MAX": "FMAX", "MIN": "FMIN", "ABS": "FABS", "IF": "IF_ELSE_ZERO"}
"""The operations that CasADi names differently."""
_SCALE_FLOOR = 1e-3
"""No unknown's scale is below this fraction of min(the largest, 1). The integrator's absolute
tolerance refers to that scale."""
_MAX_STEPS = 100_000
_MAX_START_ITERATIONS = 50
_MAX_MASS_ENTRIES = 3
"""A mass matrix with up to this many entries per row, on average, is inverted symbolically."""


def _apply_in_casadi(op: int, a: Any, b: Any) -> ca.SX:
    name = Op(op).name
    code = getattr(ca, f"OP_{_CASADI_NAMES.get(name, name)}")
    return ca.SX.unary(code, a) if op >= Op.NEG else ca.SX.binary(code, a, b)


def _residual_function(phase: Equations) -> ca.Function:
    """Translate the residual into a CasADi function of (slope, w, v, given)."""
    groups = phase.slope, phase.w, phase.v, phase.given
    arguments = [ca.SX.sym("argument", len(group)) for group in groups]
    symbols = {
        node: argument[k]
        for group, argument in zip(groups, arguments, strict=True)
        for k, node in enumerate(group)
    }
    rows = phase.graph.replay(phase.residual, symbols, _apply_in_casadi)
    return ca.Function("residual", arguments, [ca.vertcat(*rows)])


def _semi_explicit(residual: ca.SX, slope: ca.SX) -> tuple[ca.SX, ca.SX] | None:
    """Write F(slope, x, z) = 0 as slope = f(x, z) and 0 = g(x, z), and return f and g.

    That takes as many equations with slopes as there are slopes, and a sparse mass matrix that does
    not depend on them. Otherwise the result is None.
    """
    has_slope = np.array(ca.which_depends(residual, slope, 1, True))
    if has_slope.sum() != slope.numel():
        return None
    differential = residual[np.flatnonzero(has_slope).tolist()]
    mass = ca.jacobian(differential, slope)
    if ca.depends_on(mass, slope) or mass.nnz() > _MAX_MASS_ENTRIES * slope.numel():
        return None
    algebraic = ca.SX(0, 1) if has_slope.all() else residual[np.flatnonzero(~has_slope).tolist()]
    return -ca.solve(mass, ca.substitute(differential, slope, ca.SX.zeros(slope.shape))), algebraic


def _element_dae(stepper: Stepper) -> tuple[dict[str, ca.SX], bool]:
    """State one element as a DAE for `ca.integrator`, in scaled unknowns and a time from 0 to 1.

    Its parameters are (settings, given numbers at all points, rate, scale). Also returns whether
    the equations are implicit in the slopes, which then follow the algebraic variables in z.
    """
    phase, nodes, states = stepper.phase, stepper.mesh.nodes, stepper.states
    time, rate = ca.SX.sym("time"), ca.SX.sym("rate")
    scale = ca.SX.sym("scale", stepper.unknowns)
    x, z, slope = (ca.SX.sym("y", n) for n in (states, stepper.unknowns - states, states))
    settings = ca.SX.sym("settings", len(phase.v))
    given = ca.SX.sym("given", len(phase.given), len(nodes))
    unscaled = slope * scale[:states] * rate, ca.vertcat(x, z) * scale, settings
    function = _residual_function(phase)
    residual = function(*unscaled, given[:, 0])
    if given.numel():  # Lagrange interpolation between the equations at the collocation points
        residual = sum(
            np.prod([(time - other) / (node - other) for other in nodes if other != node])
            * function(*unscaled, given[:, j])
            for j, node in enumerate(nodes)
        )
    parameters = ca.vertcat(settings, ca.vec(given), rate, scale)
    explicit = _semi_explicit(residual, slope)
    if explicit is None:
        ode, algebraic, z = slope, residual, ca.vertcat(z, slope)
    else:
        ode, algebraic = explicit
    dae = {"t": time, "x": x, "p": parameters, "ode": ode}
    if z.numel():
        dae |= {"z": z, "alg": algebraic}
    return dae, explicit is None


def _element_integrator(stepper: Stepper, tolerance: float) -> ca.Function:
    """Compile the integration of one element of a phase.

    The function takes the start, guesses of the algebraic variables and of the slopes, the settings
    with the given numbers, the rate, and the unknowns' scale. It returns the unknowns (unknowns,
    points) and the next guesses of the slopes (states, points).
    """
    states, width, nodes = stepper.states, stepper.unknowns, stepper.mesh.nodes
    algebraics, points = width - states, len(nodes)
    dae, is_implicit = _element_dae(stepper)
    options = {"abstol": tolerance, "reltol": tolerance, "max_num_steps": _MAX_STEPS}
    integrate = ca.integrator("element", "idas" if "z" in dae else "cvodes", dae, 0, nodes, options)

    start, algebraic_guess, slope_guess = (ca.MX.sym("y", n) for n in (states, algebraics, states))
    known_count = len(stepper.phase.v) + len(stepper.phase.given) * points
    known, rate, scale = (ca.MX.sym("p", n) for n in (known_count, 1, width))
    parameters = ca.vertcat(known, rate, scale)
    x0 = start / scale[:states]
    z0 = ca.vertcat(
        algebraic_guess / scale[states:, 0], slope_guess if is_implicit else ca.MX(0, 1)
    )
    if "z" in dae:  # inputs jump between elements, so make the start consistent first
        at_start = ca.substitute(dae["alg"], dae["t"], 0)
        system = ca.Function("start", [dae["z"], ca.vertcat(dae["x"], dae["p"])], [at_start])
        newton_options = {"error_on_fail": False, "max_iter": _MAX_START_ITERATIONS}
        make_consistent = ca.rootfinder("consistent", "newton", system, newton_options)
        z0 = make_consistent(z0, ca.vertcat(x0, parameters))

    result = integrate(x0=x0, z0=z0, p=parameters)
    z = result["zf"] if "z" in dae else ca.MX(0, points)
    values = ca.vertcat(result["xf"], z[:algebraics, :]) * ca.repmat(scale, 1, points)
    slopes = z[algebraics:, :] if is_implicit else ca.MX.zeros(states, points)
    arguments = [start, algebraic_guess, slope_guess, known, rate, scale]
    return ca.Function("element", arguments, [values, slopes])


class AdaptiveCycle:
    """Stands in for a `CycleMap`, and integrates each of its elements to a `tolerance`.

    Raises:
        ModelError: If the equations have index 2.
    """

    def __init__(self, model: CycleMap, tolerance: float) -> None:
        for phase in model.system.phases:
            if len(phase.index_2_constraints):
                constraint = phase.equations[phase.index_2_constraints[0]]
                raise ModelError(
                    f"Adaptive integration needs index 1, but {constraint} ties states together. "
                    "Use collocation for this plant."
                )
        self._model = model
        self._integrators = [_element_integrator(stepper, tolerance) for stepper in model.steppers]

    def __call__(
        self, state: np.ndarray, settings: np.ndarray, warm_start: Cycle | None = None
    ) -> Cycle:
        """Solve one cycle.

        `warm_start` supplies the unknowns' scales and guesses of the algebraic variables. Without
        one, the cycle is first solved by collocation.
        """
        model = self._model
        phases: list[PhaseSolution] = []
        with model.lock, np.errstate(all="ignore"):
            reference = model(state, settings) if warm_start is None else warm_start
            extended = model.system.extended(settings)
            for stepper, similar in zip(model.steppers, reference.phases, strict=True):
                start = phases[-1].next_state if phases else state
                integrator = functools.partial(self._solve_phase, stepper, similar)
                if (search := model.level_searches.get(stepper.number)) is not None:
                    phases.append(search.run(start, extended, similar, integrator=integrator))
                else:
                    phases.append(stepper.assemble_solution(integrator(start, extended)))
            return model.assemble_cycle(state, settings, phases)

    def _solve_phase(
        self,
        stepper: Stepper,
        similar: PhaseSolution,
        initial: np.ndarray,
        settings: np.ndarray,
        *_: object,
    ) -> Elements:
        """Integrate the elements in turn. From `initial` on, this is a `levels.Integrator`."""
        states = stepper.states
        integrate = self._integrators[stepper.number]
        scale = stepper.nominal_values(similar.peak_values)
        scale = np.maximum(scale, _SCALE_FLOOR * min(scale.max(), 1.0))
        elements = stepper.new_elements(settings[stepper.slot_entries])
        state = initial[:states]
        algebraic = similar.values[0, 0, states:]
        slope = np.zeros(states)
        for k, rate in enumerate(stepper.rates):
            known = np.append(elements.settings[k], elements.given[k])
            try:
                with (
                    contextlib.redirect_stderr(io.StringIO()),
                    contextlib.redirect_stdout(io.StringIO()),
                ):
                    results = integrate(state, algebraic, slope, known, rate, scale)
            except RuntimeError as error:
                failure = BreakdownError(
                    f"Adaptive integration failed in phase {stepper.phase.name}, element {k}: "
                    f"{str(error).splitlines()[-1].split(': ', 1)[-1]}"
                )
                failure.solved_elements = elements.first(k)
                raise failure from None
            values, slopes = (result.full().T for result in results)
            elements.starts[k] = state
            elements.values[k] = values
            state, algebraic, slope = values[-1, :states], values[-1, states:], slopes[-1]
        return elements
