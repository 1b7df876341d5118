"""The moving-horizon estimator, against filters and fits that are written out here."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import pyomo_rc as rc
from pyomo_rc.dynamics.cycle import CycleMap
from pyomo_rc.estimation.robust import LinearProblem, WeightedSolution, optimize_variances
from tests.support import models
from tests.support.models import GAMMA, PHI


@pytest.mark.parametrize("window", [1, 4, None])
def test_on_a_linear_plant_any_window_is_the_kalman_filter(linear, window):
    noise, drift, upset = 0.1, 0.02, 0.05
    controller = rc.RepetitiveController(
        linear,
        setpoints={"end": 1},
        noise=noise,
        drift=drift,
        process_noise={"c": upset},
        gate=None,
        window=window,
    )
    a, c, q = np.diag([PHI, 1]), np.array([PHI, 1]), np.diag([upset**2, drift**2])
    x, p, feed = np.array([1.0, 0]), np.diag([upset**2, 9 * drift**2]), np.ones(2)
    for measured in np.random.default_rng(1).normal(1.2, noise, 12):
        gain = p @ c / (c @ p @ c + noise**2)
        x, p = x + gain * (measured - c @ x - GAMMA @ feed), p - np.outer(gain, c @ p)
        x, p = a @ x + [GAMMA @ feed, 0], a @ p @ a.T + q
        feed = controller.step({"end": measured})["feed"]
        assert controller.state["c"] == pytest.approx(x[0], abs=1e-8)


def test_on_a_nonlinear_plant_it_is_the_likeliest_trajectory(tank):
    feeds, noise, drift, spread = [0.5, 3, 3, 0.2, 2, 2], 0.002, 0.1, 0.5

    def ends(rates):
        c, outputs = 0.5, []
        for feed, k in zip(feeds, rates, strict=True):
            cycle = solve_ivp(lambda _, c, u=feed, k=k: u - c - k * c**2, (0, 2), [c], rtol=1e-10)
            c = cycle.y[0, -1]
            outputs.append(c)
        return np.array(outputs)

    measured = ends([2.5] * 6) + np.random.default_rng(0).normal(0, noise, 6)

    def residuals(logs):
        return [logs[0] / spread, *np.diff(logs) / drift, *(ends(np.exp(logs)) - measured) / noise]

    likeliest = np.exp(least_squares(residuals, np.zeros(6), diff_step=1e-5, x_scale=0.1).x)
    controller = rc.RepetitiveController(
        tank,
        setpoints={"end": 1},
        estimate={"k": rc.Estimate(spread=spread, drift=drift)},
        noise=noise,
        drift=0,
        gate=None,
        start={"c": 0.5},
    )
    for feed, end in zip(feeds, measured, strict=True):
        controller.step({"end": end}, applied={"feed": feed})
    assert controller.parameters["k"] == pytest.approx(likeliest[-1], rel=1e-3)


@pytest.mark.slow
def test_what_the_data_cannot_see_stays_at_its_prior():
    process = models.blender()
    estimate = {name: rc.Estimate(drift=0.05) for name in ("first", "second")}
    controller = rc.RepetitiveController(
        process, setpoints={"share": 0.6}, estimate=estimate, noise=0.01, window=8
    )
    plant = rc.SimulatedPlant(process, parameters={"first": 1.25, "second": 0.8})
    estimates = rc.run_closed_loop(plant, controller, cycles=400, noise=0.01).estimates[100:]
    assert (estimates["first"] / estimates["second"]).mean() == pytest.approx(1.25 / 0.8, rel=0.05)
    level = np.log(estimates).mean(axis=1)
    assert level.abs().max() < 2 * rc.Estimate().spread / np.sqrt(2)


def test_a_controller_without_readings_keeps_what_it_has_learnt(tank):
    controller = rc.RepetitiveController(
        tank, setpoints={"mean": 0.7}, estimate={"k": rc.Estimate(drift=0.1)}, window=3
    )
    rc.run_closed_loop(rc.SimulatedPlant(tank, parameters={"k": 2}), controller, cycles=25)
    feed = controller.inputs["feed"]
    for _ in range(60):
        orders = controller.step({})
    assert orders["feed"] == pytest.approx(feed, abs=1e-3)


@pytest.mark.parametrize("spikes", [(8,), (8, 11), (8, 10, 12)])
def test_outliers_leave_no_trace(tank, spikes):
    controller = rc.RepetitiveController(tank, setpoints={"mean": 0.7}, estimate=["k"], noise=0.002)
    plant, orders, outputs = rc.SimulatedPlant(tank, start=rc.solve_css(tank)), {}, []
    for cycle in range(20):
        outputs.append(plant.advance(orders)["mean"])
        orders = controller.step({"mean": outputs[-1] + 0.15 * (cycle in spikes)})
    assert outputs[8:] == pytest.approx([0.7] * 12, abs=5e-4)


@pytest.mark.parametrize("delay", [0, 2])
def test_a_step_is_known_from_its_second_reading(tank, delay):
    slow = {"k": rc.Estimate(drift=0.002)}
    controller = rc.RepetitiveController(
        tank, setpoints={"mean": 0.7}, estimate=slow, delays={"mean": delay}
    )
    events = {8: rc.Change(parameters={"k": 1.6})}
    run = rc.run_closed_loop(tank, controller, cycles=14, start=rc.solve_css(tank), events=events)
    assert run.estimates["k"][8 + delay] == pytest.approx(1, abs=0.01)
    assert run.estimates["k"][9 + delay] == pytest.approx(1.6, abs=0.01)


def test_a_ramp_is_followed_from_its_third_reading(linear):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 1})
    offsets = np.maximum(0.02 * np.arange(-4, 20), 0)
    plant, errors = rc.SimulatedPlant(linear, start={"c": 1}), []
    for offset in offsets:
        errors.append(plant.advance(controller.inputs)["mean"] + offset - 1)
        controller.step({"mean": 1 + errors[-1]})
    assert max(errors) < 3.5 * 0.02


@pytest.mark.parametrize("growth", [0, 0.3])
def test_a_plant_that_integrates_or_is_unstable_has_no_offset(growth):
    m = models.one_state(lambda m, t: growth * (m.c[t] - 1) + m.feed[t] - m.k, start=1)
    process = models.process_of(m, blocks=1)
    controller = rc.RepetitiveController(process, setpoints={"end": 1}, noise=0.01, start={"c": 1})
    events = {10: rc.Change(parameters={"k": 1.08})}
    run = rc.run_closed_loop(process, controller, cycles=60, events=events, noise=0.01)
    assert abs(run.errors["end"][25:].mean()) < 0.015 and not any(run.steps["alarms"][25:])


def test_noise_above_the_stated_one_is_learnt_and_reported(linear):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 1}, noise=0.001)
    run = rc.run_closed_loop(linear, controller, cycles=80, start={"c": 1}, noise=0.03)
    assert run.outputs["mean"][30:].std() < 0.01
    assert "model_mismatch" in controller.alarms


def test_a_fit_on_the_wrong_side_of_a_peak_is_replaced():
    """The output peaks at feed = k. The first reading fits k = 0.6 and the true 1.4 alike."""
    process = models.peaked(k=0.95)
    controller = rc.RepetitiveController(
        process, setpoints={"mean": 0.99}, estimate={"k": rc.Estimate(drift=0.001)}, max_move=0.05
    )
    plant = rc.SimulatedPlant(process, parameters={"k": 1.4}, start={"c": 0.84})
    run = rc.run_closed_loop(plant, controller, cycles=30)
    assert run.estimates["k"][0] < 1 and run.estimates["k"][29] == pytest.approx(1.4, abs=0.01)
    assert run.outputs["mean"].min() > 0.75 and abs(run.errors["mean"][29]) < 1e-3
    assert "unreachable" not in set(run.steps["status"])


@pytest.mark.slow
def test_the_work_of_a_step_is_bounded(tank, monkeypatch):
    controller = rc.RepetitiveController(tank, setpoints={"mean": 0.7}, estimate=["k"], window=60)
    plant, solve, calls, counts = rc.SimulatedPlant(tank), CycleMap.__call__, [], []
    monkeypatch.setattr(CycleMap, "__call__", lambda *given: calls.append(1) or solve(*given))
    for cycle in range(70):
        plant.change({"k": (1, 4, 0.3)[cycle // 10 % 3]})
        measured = plant.advance(controller.inputs)
        calls.clear()
        controller.step(measured)
        counts.append(len(calls))
    assert max(counts) < 250


@pytest.mark.parametrize("seed", range(5))
def test_switching_rows_finds_the_outliers_that_trying_all_sets_finds(seed):
    random = np.random.default_rng(seed)
    matrix = random.standard_normal((10, 2))
    readings = matrix @ [1, -2] + random.standard_normal(10)
    readings[random.choice(10, 2, replace=False)] += [40, -25]
    problem = LinearProblem(matrix, readings, np.full(10, 20.0), np.full(10, np.inf))

    def cost(left_out):
        inliers = np.delete(np.arange(10), left_out)
        return np.linalg.lstsq(matrix[inliers], readings[inliers])[1][0] + 25 * len(left_out)

    sets = (s for count in range(4) for s in itertools.combinations(range(10), count))
    solution = optimize_variances(WeightedSolution(problem, np.ones(10)))
    assert tuple(np.flatnonzero(solution.variances > 1)) == min(sets, key=lambda s: cost(list(s)))
