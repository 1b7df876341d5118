"""What the pattern of a phase's equations says: their index, and what can be solved in advance."""

import enum
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from pyomo_rc.errors import ModelError, listing
from pyomo_rc.kernel.function import incidence
from pyomo_rc.kernel.graph import ADD, DIV, IF, MUL, NEG, SUB, Term
from pyomo_rc.kernel.matching import matching
from pyomo_rc.kernel.phase import LARGEST_BLOCK
from pyomo_rc.modeling.compiling.decomposition import blocks, surplus_rows
from pyomo_rc.modeling.reading.checks import check_square

if TYPE_CHECKING:
    from pyomo_rc.modeling.compiling.equations import Equations


def find_ties(phase: "Equations", inputs: int) -> np.ndarray:
    """The equations that tie states together (index 2), as holdups in IDAES do.

    Radau copes with them, unless an input jumps inside them. `v` begins with the `inputs`.
    """
    count, width = len(phase.states), len(phase.w)
    pattern = incidence(phase.graph, phase.residual, phase.slope + phase.w + phase.v)
    slopes, states = pattern[:, :count], pattern[:, count : 2 * count]
    algebraics = pattern[:, 2 * count : count + width]
    together = sparse.hstack([slopes + states, algebraics], format="csr")
    check_square(together, phase.equations, phase.unknowns, phase.name)
    ties = surplus_rows(sparse.hstack([slopes, algebraics]))
    if not len(ties):
        return ties
    tied = sparse.diags_array(np.isin(np.arange(len(phase.equations)), ties) * 1.0)
    differentiated = sparse.hstack([slopes + tied @ states, algebraics], format="csr")
    differentiated.eliminate_zeros()
    if pattern[ties][:, count + width :][:, :inputs].nnz or len(surplus_rows(differentiated)):
        raise ModelError(
            f"The system has a high index: {listing(phase.equations[k] for k in ties)} ties states "
            "to an input, or needs differentiating twice. Replace it by its time derivative, or "
            "give the tied quantity a fast lag."
        )
    return ties


def eliminable(phase: "Equations") -> tuple[dict[int, Term], set[int]]:
    """Algebraic variables that the settings alone decide: their values by place, and their rows."""
    w, count = phase.w, len(phase.states)
    pattern = incidence(phase.graph, phase.residual, w + phase.slope + phase.given)
    columns, starts = pattern.indices.tolist(), pattern.indptr.tolist()
    open_rows = {
        k: set(columns[first:end])
        for k, (first, end) in enumerate(pairwise(starts))
        if first < end and count <= columns[first] and columns[end - 1] < len(w)
    }
    solved: dict[int, Term] = {}
    rows: set[int] = set()
    while True:
        ready = (k for k, used in open_rows.items() if len(used - solved.keys()) == 1)
        if (row := next(ready, None)) is None:
            return solved, rows
        used = open_rows.pop(row)
        (place,) = used - solved.keys()
        known = {w[k]: solved[k] for k in used if k != place}
        if (value := phase.graph.solved_for(phase.residual[row], w[place], known)) is not None:
            solved[place] = value
            rows.add(row)


def without_slopes(phase: "Equations", terms: list[Term]) -> list[Term]:
    """With each slope replaced by its formula, if an equation gives that explicitly."""
    graph, formulas = phase.graph, dict[int, Term]()
    pattern = incidence(graph, phase.residual, phase.slope)
    used = set(incidence(graph, terms, phase.slope).indices.tolist())
    for row in np.flatnonzero(np.diff(pattern.indptr) == 1):
        if (k := pattern.indices[pattern.indptr[row]]) in used:
            formula = graph.solved_for(phase.residual[row], phase.slope[k], {})
            formulas |= {} if formula is None else {phase.slope[k]: formula}
    return graph.replay(terms, formulas, graph.apply)


def oscillating_state(phase: "Equations") -> int:
    """The first state in the largest feedback loop. States outside it may well stand still."""
    count = len(phase.states)
    pattern = incidence(phase.graph, phase.residual, phase.slope + phase.w)
    slopes, states, algebraics = (
        pattern[:, part] for part in np.split(np.arange(pattern.shape[1]), [count, 2 * count])
    )
    together = sparse.hstack([slopes + states, algebraics], format="csr")
    partners = matching(together)
    loops = [np.sort(partners[rows]) for rows in blocks(together, partners)]
    return int(max(loops, key=lambda loop: (np.sum(loop < count), -loop[0]))[0])


def nonlinear_blocks(phase: "Equations") -> list[tuple[np.ndarray, np.ndarray]]:
    """The irreducible blocks of algebraic equations that may have several roots.

    Each has its equations and its unknowns. Blocks that the kernel cannot check are left out.
    """
    count = len(phase.states)
    if len(phase.index_2_constraints) or not phase.algebraics:
        return []
    pattern = incidence(phase.graph, phase.residual, phase.slope + phase.w[count:])
    partners, found = matching(pattern), []
    for rows in blocks(pattern, partners):
        if len(rows) <= LARGEST_BLOCK and (own := np.sort(partners[rows]))[0] >= count:
            linear = dict.fromkeys((phase.w[k] for k in own), _Degree.LINEAR)
            terms = phase.graph.replay([phase.residual[k] for k in rows], linear, _degree)
            if any(term is _Degree.HIGHER for term in terms):
                found.append((rows, own))
    return found


class _Degree(enum.Enum):
    """Of a term in a block's unknowns. Anything else does not depend on them."""

    LINEAR = 1
    HIGHER = 2


def _degree(op: int, a: object, b: object) -> _Degree | None:
    first, second = isinstance(a, _Degree), isinstance(b, _Degree)
    if not (first or second):
        return None
    keeps = op in (ADD, SUB, NEG) or (op == MUL and first != second)
    keeps |= (op == DIV and not second) or (op == IF and not first)
    return _Degree.LINEAR if keeps and _Degree.HIGHER not in (a, b) else _Degree.HIGHER
