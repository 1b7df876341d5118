"""The cycle by adaptive integration (CVODES or IDAS), as a check on collocation's numerics."""

import contextlib
import functools
import io
from typing import Any

import casadi as ca
import numpy as np

from pyomo_rc.dynamics.cycle import Cycle, CycleMap
from pyomo_rc.dynamics.stepping import PhaseSolution, Stepper
from pyomo_rc.errors import BreakdownError, ModelError
from pyomo_rc.kernel.graph import Op
from pyomo_rc.kernel.phase import Elements
from pyomo_rc.modeling.compiling.equations import Equations

_OTHER_NAMES = {"MAX": "FMAX", "MIN": "FMIN", "ABS": "FABS", "IF": "IF_ELSE_ZERO"}


def _in_casadi(op: int, a: Any, b: Any) -> ca.SX:
    name = Op(op).name
    code = getattr(ca, f"OP_{_OTHER_NAMES.get(name, name)}")
    return ca.SX.unary(code, a) if op >= Op.NEG else ca.SX.binary(code, a, b)


def _residual_function(phase: Equations) -> ca.Function:
    """Of (slope, w, v, given)."""
    groups = phase.slope, phase.w, phase.v, phase.given
    arguments = [ca.SX.sym("argument", len(group)) for group in groups]
    symbols = {
        node: argument[k]
        for group, argument in zip(groups, arguments, strict=True)
        for k, node in enumerate(group)
    }
    rows = phase.graph.replay(phase.residual, symbols, _in_casadi)
    return ca.Function("residual", arguments, [ca.vertcat(*rows)])


class AdaptiveCycle:
    """Integrates each element adaptively, and reads the outputs at the same sample times.

    If the equations depend on time, they are interpolated between an element's points.
    """

    def __init__(self, model: CycleMap, tolerance: float) -> None:
        for phase in model.system.phases:
            if len(phase.index_2_constraints):
                raise ModelError(
                    f"Adaptive integration needs index 1, but {phase.equations[phase.index_2_constraints[0]]} "
                    "ties states together. Use collocation for this plant."
                )
        self._model, self._tolerance = model, tolerance
        self._integrators = [self._compile(stepper) for stepper in model.steppers]

    def __call__(self, state: np.ndarray, vector: np.ndarray, near: Cycle | None = None) -> Cycle:
        phases: list[PhaseSolution] = []
        with self._model.lock, np.errstate(all="ignore"):
            # Collocation supplies first guesses of the algebraic variables, and their sizes.
            guide = self._model(state, vector) if near is None else near
            extended = self._model.system.extended(vector)
            for stepper, earlier in zip(self._model.steppers, guide.phases, strict=True):
                start = phases[-1].next_state if phases else state
                solve = functools.partial(self._solve, stepper, earlier)
                if (search := self._model.searches.get(stepper.number)) is not None:
                    phases.append(search.run(start, extended, earlier, solve=solve))
                else:
                    phases.append(stepper.finish(solve(start, extended)))
            return self._model.finish(state, vector, phases)

    def _solve(
        self,
        stepper: Stepper,
        earlier: PhaseSolution,
        initial: np.ndarray,
        vector: np.ndarray,
        *_: object,
    ) -> Elements:
        states, integrate = stepper.states, self._integrators[stepper.number]
        state = initial[:states]
        scale = stepper.magnitudes(earlier.sizes)
        scale = np.maximum(scale, 1e-3 * min(scale.max(), 1.0))
        elements = stepper.new_elements(vector[stepper.schedule])
        algebraic = earlier.values[0, 0, states:]
        slope = np.zeros(states)
        for k, rate in enumerate(stepper.rates):
            given = np.append(elements.settings[k], elements.given[k])
            try:
                with (
                    contextlib.redirect_stderr(io.StringIO()),
                    contextlib.redirect_stdout(io.StringIO()),
                ):
                    found = integrate(state, algebraic, slope, given, rate, scale)
            except RuntimeError as error:
                failure = BreakdownError(
                    f"Adaptive integration failed in phase {stepper.phase.name}, element {k}: "
                    f"{str(error).splitlines()[-1].split(': ', 1)[-1]}"
                )
                failure.solved = elements.first(k)
                raise failure from None
            table, slope_table = (item.full().T for item in found)
            elements.starts[k], elements.values[k] = state, table
            state, algebraic, slope = table[-1, :states], table[-1, states:], slope_table[-1]
        return elements

    def _compile(self, stepper: Stepper) -> ca.Function:
        phase, nodes, states = stepper.phase, stepper.mesh.nodes, stepper.states
        time, rate = ca.SX.sym("time"), ca.SX.sym("rate")
        scale = ca.SX.sym("scale", stepper.width)
        x, z, dx = (ca.SX.sym("y", n) for n in (states, stepper.width - states, states))
        settings = ca.SX.sym("settings", len(phase.v))
        arguments = dx * scale[:states] * rate, ca.vertcat(x, z) * scale, settings
        timed, at = ca.SX.sym("given", len(phase.given), len(nodes)), _residual_function(phase)
        residual = at(*arguments, timed[:, 0])
        if timed.numel():
            residual = sum(
                np.prod([(time - other) / (node - other) for other in nodes if other != node])
                * at(*arguments, timed[:, j])
                for j, node in enumerate(nodes)
            )
        given = ca.vertcat(settings, ca.vec(timed), rate, scale)
        explicit = self._explicit(residual, dx)
        if explicit is None:
            ode, unknown, equations = dx, ca.vertcat(z, dx), residual
        else:
            (ode, equations), unknown = explicit, z
        problem = {"t": time, "x": x, "p": given, "ode": ode}
        options = {"abstol": self._tolerance, "reltol": self._tolerance, "max_num_steps": 100_000}
        if unknown.numel():
            problem |= {"z": unknown, "alg": equations}
        integrate = ca.integrator(
            "element", "idas" if unknown.numel() else "cvodes", problem, 0, nodes, options
        )
        start, guess, slope = (ca.MX.sym("y", n) for n in (states, z.numel(), states))
        v, speed, size = (
            ca.MX.sym("p", n) for n in (len(phase.v) + timed.numel(), 1, stepper.width)
        )
        p, x0 = ca.vertcat(v, speed, size), start / size[:states]
        z0 = ca.vertcat(guess / size[states:, 0], slope if explicit is None else ca.MX(0, 1))
        if unknown.numel():  # inputs jump between elements, so start from consistent values
            at_start = ca.substitute(equations, time, 0)
            system = ca.Function("start", [unknown, ca.vertcat(x, given)], [at_start])
            settle = ca.rootfinder(
                "settle", "newton", system, {"error_on_fail": False, "max_iter": 50}
            )
            z0 = settle(z0, ca.vertcat(x0, p))
        found = integrate(x0=x0, z0=z0, p=p)
        count = len(nodes)
        others = found["zf"] if unknown.numel() else ca.MX(0, count)
        table = ca.vertcat(found["xf"], others[: z.numel(), :]) * ca.repmat(size, 1, count)
        slopes = others[z.numel() :, :] if explicit is None else ca.MX.zeros(states, count)
        return ca.Function("element", [start, guess, slope, v, speed, size], [table, slopes])

    @staticmethod
    def _explicit(residual: ca.SX, slope: ca.SX) -> tuple[ca.SX, ca.SX] | None:
        """The slopes and the other equations, if the slopes enter linearly, in one row each."""
        rows = np.array(ca.which_depends(residual, slope, 1, True))
        if rows.sum() != slope.numel():
            return None
        differential = residual[np.flatnonzero(rows).tolist()]
        mass = ca.jacobian(differential, slope)
        if ca.depends_on(mass, slope) or mass.nnz() > 3 * slope.numel():
            return None
        others = residual[np.flatnonzero(~rows).tolist()] if not rows.all() else ca.SX(0, 1)
        return -ca.solve(mass, ca.substitute(differential, slope, ca.SX.zeros(slope.shape))), others
