"""What the incidence pattern of a phase's equations says about them.

It shows whether the system is square, what its index is, which variables can be solved for in
advance, and where feedback loops and multiple roots can arise.
"""

import enum
from itertools import pairwise
from typing import Protocol

import numpy as np
from scipy import sparse

from pyomo_rc.errors import ModelError, listing
from pyomo_rc.kernel.function import incidence
from pyomo_rc.kernel.graph import ADD, DIV, IF, MUL, NEG, SUB, Graph, Term
from pyomo_rc.kernel.matching import matching
from pyomo_rc.kernel.phase import LARGEST_BLOCK
from pyomo_rc.modeling.compiling.decomposition import blocks, overdetermined_rows
from pyomo_rc.modeling.reading.tracks import Track

_NAMES_IN_ERRORS = 12


class DAE(Protocol):
    """The system residual(slope, w, v, given) = 0. `Equations` describes the attributes."""

    name: str
    graph: Graph
    states: list[Track]
    algebraics: list[Track]
    slope: list[int]
    w: list[int]
    v: list[int]
    given: list[int]
    residual: list[Term]
    equations: list[str]
    index_2_constraints: np.ndarray


def find_index_2_constraints(dae: DAE, inputs: int) -> np.ndarray:
    """Check that the system is square, and return the equations that tie states together.

    Such equations are left over when all are matched to slopes and algebraic variables, as the
    definitions of holdups in IDAES are. They make the index 2. Radau copes with that, unless an
    input jumps inside them. The first `inputs` symbols of `v` are the inputs.

    Raises:
        ModelError: If the system is not square, has an input in such an equation, or has a higher
            index.
    """
    state_count, unknown_count = len(dae.states), len(dae.w)
    pattern = incidence(dae.graph, dae.residual, dae.slope + dae.w + dae.v)
    slopes = pattern[:, :state_count]
    states = pattern[:, state_count : 2 * state_count]
    algebraics = pattern[:, 2 * state_count : state_count + unknown_count]
    _check_square(dae, sparse.hstack([slopes + states, algebraics], format="csr"))
    constraints = overdetermined_rows(sparse.hstack([slopes, algebraics]))
    if not len(constraints):
        return constraints
    # Differentiating a constraint once puts the slopes of its states in it.
    selection = sparse.diags_array(np.isin(np.arange(len(dae.equations)), constraints) * 1.0)
    differentiated = sparse.hstack([slopes + selection @ states, algebraics], format="csr")
    differentiated.eliminate_zeros()
    settings = pattern[constraints][:, state_count + unknown_count :]
    if settings[:, :inputs].nnz or len(overdetermined_rows(differentiated)):
        raise ModelError(
            f"The system has a high index: {listing(dae.equations[k] for k in constraints)} ties "
            "states to an input, or needs differentiating twice. Replace it by its time "
            "derivative, or give the tied quantity a fast lag."
        )
    return constraints


def _check_square(dae: DAE, pattern: sparse.csr_array) -> None:
    """`pattern` (equations, unknowns) marks the unknowns, or their slopes, in each equation."""
    surplus, undetermined = overdetermined_rows(pattern), overdetermined_rows(pattern.T)
    if not len(surplus) and not len(undetermined):
        return
    unknowns = dae.states + dae.algebraics
    message = f"Phase {dae.name} has {len(unknowns)} unknowns and {len(dae.equations)} equations."
    if len(undetermined):
        # A variable without a derivative is the likelier culprit, and those come last.
        names = listing([unknowns[k].name for k in undetermined[::-1]], _NAMES_IN_ERRORS)
        message += (
            f" Not determined: {names}. Fix the missing one, declare it as an Input or a "
            "parameter, or add its equation."
        )
    if len(surplus):
        names = listing([dae.equations[k] for k in surplus[::-1]], _NAMES_IN_ERRORS)
        message += f" Too many equations among: {names}. Remove one, or free a variable in them."
    raise ModelError(message)


def eliminable(dae: DAE) -> tuple[dict[int, Term], set[int]]:
    """Solve for the algebraic variables that the settings alone decide, by forward substitution.

    Returns:
        Their formulas by their places in `w`, and the equations that were used up.
    """
    w, state_count = dae.w, len(dae.states)
    pattern = incidence(dae.graph, dae.residual, w + dae.slope + dae.given)
    columns, starts = pattern.indices.tolist(), pattern.indptr.tolist()
    # Columns are sorted, so the first and the last show whether a row has only algebraic variables.
    candidates = {
        row: set(columns[start:end])
        for row, (start, end) in enumerate(pairwise(starts))
        if start < end and state_count <= columns[start] and columns[end - 1] < len(w)
    }
    formulas: dict[int, Term] = {}
    used_rows: set[int] = set()
    while True:
        ready = (k for k, variables in candidates.items() if len(variables - formulas.keys()) == 1)
        if (row := next(ready, None)) is None:
            return formulas, used_rows
        variables = candidates.pop(row)
        (unknown,) = variables - formulas.keys()
        known = {w[k]: formulas[k] for k in variables if k != unknown}
        if (formula := dae.graph.solved_for(dae.residual[row], w[unknown], known)) is not None:
            formulas[unknown] = formula
            used_rows.add(row)


def without_slopes(dae: DAE, terms: list[Term]) -> list[Term]:
    """Replace each slope in the terms by its formula, if one equation gives that explicitly."""
    graph = dae.graph
    pattern = incidence(graph, dae.residual, dae.slope)
    needed = set(incidence(graph, terms, dae.slope).indices.tolist())
    formulas: dict[int, Term] = {}
    for row in np.flatnonzero(np.diff(pattern.indptr) == 1):
        if (k := pattern.indices[pattern.indptr[row]]) in needed:
            formula = graph.solved_for(dae.residual[row], dae.slope[k], {})
            if formula is not None:
                formulas[dae.slope[k]] = formula
    return graph.replay(terms, formulas, graph.apply)


def oscillating_state(dae: DAE) -> int:
    """Return the first state in the feedback loop with the most states.

    States outside that loop may well stand still while the plant oscillates.
    """
    count = len(dae.states)
    pattern = incidence(dae.graph, dae.residual, dae.slope + dae.w)
    slopes, states = pattern[:, :count], pattern[:, count : 2 * count]
    unknowns = sparse.hstack([slopes + states, pattern[:, 2 * count :]], format="csr")
    matched = matching(unknowns)
    loops = [np.sort(matched[rows]) for rows in blocks(unknowns, matched)]
    largest = max(loops, key=lambda loop: (np.sum(loop < count), -loop[0]))
    return int(largest[0])


def nonlinear_blocks(dae: DAE) -> list[tuple[np.ndarray, np.ndarray]]:
    """List the irreducible blocks of algebraic equations that may have several roots.

    Each is a pair: its equations, and the places of its unknowns in `w`. Blocks that are too large
    for the kernel to check are left out.
    """
    state_count = len(dae.states)
    if len(dae.index_2_constraints) or not dae.algebraics:
        return []
    pattern = incidence(dae.graph, dae.residual, dae.slope + dae.w[state_count:])
    matched = matching(pattern)
    nonlinear = []
    for rows in blocks(pattern, matched):
        if len(rows) > LARGEST_BLOCK:
            continue
        unknowns = np.sort(matched[rows])
        if unknowns[0] >= state_count:  # it has no slope
            leaves = dict.fromkeys((dae.w[k] for k in unknowns), _Degree.LINEAR)
            degrees = dae.graph.replay([dae.residual[k] for k in rows], leaves, _degree)
            if any(degree is _Degree.HIGHER for degree in degrees):
                nonlinear.append((rows, unknowns))
    return nonlinear


class _Degree(enum.Enum):
    """The degree of a term in a block's unknowns. Any other object does not depend on them."""

    LINEAR = 1
    HIGHER = 2


def _degree(op: int, a: object, b: object) -> _Degree | None:
    """Return the degree of an operation's result, from those of its operands."""
    a_depends, b_depends = isinstance(a, _Degree), isinstance(b, _Degree)
    if not (a_depends or b_depends):
        return None
    is_linear = (
        op in (ADD, SUB, NEG)
        or (op == MUL and a_depends != b_depends)
        or (op == DIV and not b_depends)
        or (op == IF and not a_depends)
    )
    return _Degree.LINEAR if is_linear and _Degree.HIGHER not in (a, b) else _Degree.HIGHER
