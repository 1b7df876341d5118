"""The recycling Krylov solver, against dense solves."""

import numpy as np
import pytest

import pyomo_rc as rc
from pyomo_rc.dynamics.krylov import SearchSpace


def counted(matrix):
    """Return the product with a matrix, as a function that counts its calls."""

    def product(columns):
        product.calls += 1
        return matrix @ columns

    product.calls = 0
    return product


def test_later_right_hand_sides_reuse_the_krylov_space():
    random = np.random.default_rng(0)
    slow = np.linalg.qr(random.normal(size=(500, 40)))[0]
    matrix = np.eye(500) - slow * np.linspace(0.5, 0.999, 40) @ slow.T
    space, calls = SearchSpace(500), []
    for rhs in random.normal(size=(4, 500, 4)):
        solution = space.solve(product := counted(matrix), rhs, 1e-10, 200)
        assert solution == pytest.approx(np.linalg.solve(matrix, rhs), abs=1e-6)
        calls.append(product.calls)
    assert calls[0] <= 15 and max(calls[1:]) <= 3  # 40 slow modes, four at a time, and a check


def test_the_krylov_solver_survives_stagnation_and_refuses_a_multiplier_of_one():
    shift, rhs = np.roll(np.eye(30), 1, axis=0), np.eye(30, 1)  # no progress before step 30
    assert SearchSpace(30).solve(counted(shift), rhs, 1e-10, 200) == pytest.approx(shift.T @ rhs)
    with pytest.raises(rc.ConvergenceError, match="multiplier"):
        SearchSpace(30).solve(counted(np.diag(np.linspace(1e-13, 1, 30))), rhs + 1, 1e-10, 200)
