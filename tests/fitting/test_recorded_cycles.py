"""Fits to one record of cycles, and its replay through a controller's estimator."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_rc as rc
from tests.support import models


def tank_record(k, seed, noise=0.01):
    """The linear tank's closed form, from its steady state at a feed of 1."""
    random = np.random.default_rng(seed)
    level, rows = 1 / k, []
    for feed in np.repeat([1.0, 3.0, 0.5], 4):
        level = feed / k + (level - feed / k) * np.exp(-2 * k)
        rows.append({"feed": feed, "end": level + random.normal(0, noise)})
    return pd.DataFrame(rows)


def test_confidence_intervals_cover_the_truth_as_often_as_they_say():
    process = models.linear_tank(4)
    fits = [
        rc.fit_parameters(process, tank_record(0.6, seed), estimate=["k"], confidence=0.8)
        for seed in range(30)
    ]
    table = pd.concat(fit.intervals for fit in fits)
    assert 19 <= ((table["lower"] < 0.6) & (table["upper"] > 0.6)).sum() <= 29
    assert table["value"].std() == pytest.approx(table["standard_error"].mean(), rel=0.35)


def test_parameters_that_the_data_cannot_separate_warn():
    m = models.one_state()
    m.other = pyo.Param(initialize=1.0, mutable=True)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == m.feed[t] - m.k * m.other * m.c[t])
    process = rc.Process(
        m,
        rc.Phase(m.t),
        inputs={"feed": rc.Input(m.feed)},
        outputs={"end": rc.Final(m.c)},
        parameters={"k": m.k, "other": m.other},
    )
    with pytest.warns(rc.ResultWarning, match="cannot separate.* k, other"):
        fit = rc.fit_parameters(process, tank_record(0.6, 0), estimate=["k", "other"])
    assert fit.parameters.prod() == pytest.approx(0.6, abs=0.01)


def test_a_fit_respects_its_bounds():
    with pytest.warns(rc.ResultWarning, match="k ended on a bound"):
        fit = rc.fit_parameters(
            models.linear_tank(4), tank_record(0.6, 0), estimate={"k": (0.8, 2)}
        )
    assert fit.parameters["k"] == pytest.approx(0.8, abs=1e-4)


def test_replay_gives_the_estimates_of_the_live_controller(tank):
    live, offline = (
        rc.RepetitiveController(tank, setpoints={"mean": 0.7}, estimate=["k"], noise=0.01)
        for _ in range(2)
    )
    run = rc.run_closed_loop(
        tank, live, cycles=15, noise=0.01, missing=0.2, events={5: rc.Change(parameters={"k": 1.5})}
    )
    assert rc.replay(offline, run)["k"].tolist() == pytest.approx(
        run.estimates["k"].tolist(), abs=1e-8
    )
