"""The controller and closed loop on small systems with textbook answers."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_rc as rc
from tests.support import models
from tests.support.models import GAMMA, PHI


def test_the_move_is_the_least_squares_law(linear):
    horizon, moves, weight = 5, 2, 0.3
    controller = rc.RepetitiveController(
        linear,
        setpoints={"end": 1.4},
        horizon=horizon,
        moves=moves,
        weights=1,
        move_weights=weight,
        pull=0,
    )
    step = [GAMMA * (1 - PHI ** (k + 1)) / (1 - PHI) for k in range(horizon)]
    response = np.array(
        [np.concatenate([step[k - j] * (k >= j) for j in range(moves)]) for k in range(horizon)]
    )
    law = np.linalg.solve(
        response.T @ response + weight * np.eye(4), response.T @ np.full(horizon, 0.4)
    )
    assert controller.step({"end": 1.0})["feed"] == pytest.approx(1 + law[:2], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("in_cycle", [False, True])
def test_a_periodic_reference_is_tracked_under_a_repeating_disturbance(in_cycle):
    m = models.one_state(lambda m, t: models.linear(m, t) + 0.3 * pyo.sin(np.pi * t))
    plant = models.process_of(m, 12, 4, series=rc.Sampled(m.c, 4))
    reference = [1.0, 1.4, 1.2, 0.9]
    controller = rc.RepetitiveController(
        models.linear_tank(12, 4), setpoints={"series": reference}, in_cycle=in_cycle
    )
    run = rc.run_closed_loop(plant, controller, cycles=30)
    assert run.outputs["series"].iloc[-1] == pytest.approx(reference, abs=1e-6)


def test_feedback_inside_the_cycle_acts_before_the_cycle_ends():
    process, errors = models.linear_tank(12, 4), {}
    for in_cycle in (False, True):
        controller = rc.RepetitiveController(
            process,
            setpoints={"end": 1},
            measure=["series", "end"],
            estimate=["k"],
            gate=None,
            in_cycle=in_cycle,
        )
        events = {3: rc.Change(parameters={"k": 1.2})}
        run = rc.run_closed_loop(
            process, controller, cycles=4, start=rc.solve_css(process), events=events
        )
        errors[in_cycle] = abs(run.errors["end"][3])
    assert errors[True] < errors[False] / 3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"horizon": 1},
        {"relinearize": False},
        {"delays": {"mean": 2}},
        {"solver": "pounce"},
        {"estimate": ["k"]},
    ],
    ids=str,
)
def test_no_offset_with_a_wrong_model(tank, options):
    controller = rc.RepetitiveController(tank, setpoints={"mean": 0.7}, **options)
    run = rc.run_closed_loop(
        tank, controller, cycles=40, events={5: rc.Change(parameters={"k": 1.5})}
    )
    assert run.outputs["mean"].iloc[-1] == pytest.approx(0.7, abs=1e-6)
    assert set(run.steps["status"]) == {"ok"}


@pytest.mark.slow
def test_estimates_follow_a_drift_and_stay_in_bounds(tank):
    controller = rc.RepetitiveController(tank, setpoints={"mean": 0.7}, estimate={"k": (0.5, 1.6)})
    run = rc.run_closed_loop(
        tank,
        controller,
        cycles=60,
        start=rc.solve_css(tank),
        events={0: rc.Change(parameters={"k": 2}, over=20)},
    )
    assert run.parameters["k"][9] == pytest.approx(1.5)
    assert run.estimates["k"][9] == pytest.approx(1.5, abs=0.03)
    assert run.estimates["k"].max() == pytest.approx(1.6)
    assert run.errors["mean"].iloc[-1] == pytest.approx(0, abs=1e-4)


def test_an_unstable_steady_state_is_held():
    process = models.process_of(
        models.one_state(lambda m, t: 0.3 * m.k * m.c[t] - m.feed[t], start=3), blocks=1
    )
    controller = rc.RepetitiveController(process, setpoints={"mean": 4})
    run = rc.run_closed_loop(process, controller, cycles=40, start={"c": 3.5})
    assert run.errors["mean"].iloc[-1] == pytest.approx(0, abs=1e-4)


def test_an_outlier_is_gated_and_a_missing_one_skipped(linear, log):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 1}, noise=0.01)
    for measurements in (
        {"mean": 1},
        {"mean": 50},
        {"mean": 1},
        {"mean": np.nan},
        {},
        {"mean": None},
    ):
        assert controller.step(measurements)["feed"] == pytest.approx([1, 1], abs=1e-6)
    assert "Ignoring a measurement of mean" in log.text
    controller.step({"mean": 2})
    assert controller.step({"mean": 2})["feed"].mean() < 0.9


def test_limits_are_hard_and_an_unreachable_set_point_leaves_no_windup(linear, log):
    controller = rc.RepetitiveController(
        linear, setpoints={"mean": 9}, bounds={"feed": (0, 3)}, max_move=0.5
    )
    run = rc.run_closed_loop(
        linear, controller, cycles=45, events={30: rc.Change(setpoints={"mean": 2})}
    )
    feed = np.vstack(run.inputs["feed"])
    assert feed.max() <= 3 and np.abs(np.diff(feed, axis=0)).max() <= 0.5 + 1e-9
    assert run.outputs["mean"][29] == pytest.approx(3, abs=1e-5)
    assert (
        list(run.steps["status"][[28, 44]]) == ["unreachable", "ok"] and "out of reach" in log.text
    )
    assert run.settling_time(1e-3, after=30) <= 8


def test_an_output_limit_is_soft(linear):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 3.5}, limits={"end": (None, 2)})
    run = rc.run_closed_loop(linear, controller, cycles=20, start={"c": 40})
    assert run.outputs["end"].iloc[-1] == pytest.approx(2, abs=1e-4)
    assert "failed" not in set(run.steps["status"])


def test_a_failed_solve_keeps_the_last_inputs(linear, log):
    solver = pyo.SolverFactory("pounce")
    controller = rc.RepetitiveController(linear, setpoints={"mean": 2}, max_move=0.2, solver=solver)
    before = controller.step({"mean": 1})["feed"]
    solver.options["max_iter"] = 0
    assert controller.step({})["feed"] == pytest.approx(before)
    assert controller.status == "failed" and "inputs stay" in log.text
    solver.options["max_iter"] = 100
    assert controller.step({})["feed"] == pytest.approx(before + 0.2, abs=1e-5)
    assert controller.status == "ok"


def test_applied_inputs_replace_the_ordered_ones(linear):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 1}, max_move=0.1)
    plant = rc.SimulatedPlant(linear, start={"c": 1})
    for _ in range(10):
        orders = controller.step(plant.advance({"feed": 3}), applied={"feed": 3})
    assert controller.state["c"] == pytest.approx(3, abs=1e-6)
    assert orders["feed"] == pytest.approx([2.9, 2.9])


class Formula:
    """A plant that is no Process."""

    def __init__(self, fails_at=None):
        self.level, self.count, self.fails_at = 0.0, 0, fails_at

    def advance(self, inputs):
        self.count += 1
        if self.count == self.fails_at:
            raise KeyboardInterrupt
        self.level = PHI * self.level + 1.2 * GAMMA @ inputs["feed"]
        return {"end": self.level}


def test_any_object_can_be_the_plant_and_an_interrupted_run_keeps_its_cycles(linear):
    with pytest.raises(KeyboardInterrupt) as caught:
        rc.run_closed_loop(
            Formula(31), rc.RepetitiveController(linear, setpoints={"end": 2}), cycles=99
        )
    outputs = caught.value.partial.outputs
    assert len(outputs) == 30 and outputs["end"][29] == pytest.approx(2, abs=1e-6)


@pytest.mark.slow
def test_noise_is_seeded_and_is_not_integrated(linear):
    def run(seed):
        controller = rc.RepetitiveController(linear, setpoints={"mean": 1}, noise=0.05, drift=0.002)
        return rc.run_closed_loop(
            linear,
            controller,
            cycles=60,
            start={"c": 1},
            noise=0.05,
            process_noise={"c": 1e-3},
            seed=seed,
        )

    first, again, other = run(1), run(1), run(2)
    assert first.measured.equals(again.measured) and not first.measured.equals(other.measured)
    assert first.outputs["mean"].std() < 0.4 * first.measured["mean"].std()


@pytest.mark.slow
def test_the_economic_controller_rests_on_its_limit_and_backs_off_from_noise(linear):
    def settled(**noise):
        limits = {"mean": rc.Limit(lower=2, window=5, backoff=2)}
        controller = rc.EconomicController(
            linear,
            targets={"feed": 0},
            limits=limits,
            horizon=20,
            estimate=["k"],
            process_noise={"k": 0.05},
            inputs={"feed": 2},
        )
        run = rc.run_closed_loop(linear, controller, cycles=150, start={"c": 2}, **noise)
        return run.outputs["mean"][100:].mean()

    assert settled() == pytest.approx(2, abs=2e-3)
    assert settled(process_noise={"k": 0.05}) > 2.03


@pytest.mark.slow
@pytest.mark.parametrize(("probe", "expected"), [(0.05, 2.0), (0, 1.0)])
def test_the_optimizer_finds_the_plants_optimum_by_probing(probe, expected):
    model, plant = (models.process_of(models.one_state(models.linear), blocks=1) for _ in range(2))
    controller = rc.RepetitiveController(model, setpoints={"mean": 2})
    optimizer = rc.OnlineOptimizer(
        controller,
        maximize=lambda v: v["mean"] - v["feed"] ** 2 / 2,
        free=["feed"],
        probe=probe,
        max_step=0.5,
    )
    run = rc.run_closed_loop(rc.SimulatedPlant(plant, parameters={"k": 0.5}), optimizer, cycles=200)
    assert run.inputs["feed"].iloc[-1] == pytest.approx(
        expected, abs=0.05
    )  # the best feed is 1 / k


def test_an_input_that_the_optimizer_takes_along_keeps_its_max_move():
    """The feed may not pass the supply, so a cut of the supply forces a cut of the feed."""
    m = models.one_state(models.linear)
    m.supply = pyo.Var(m.t, bounds=(0.7, 4), initialize=1.0)
    m.enough = pyo.Constraint(m.t, rule=lambda m, t: m.feed[t] <= m.supply[t])
    inputs = {"feed": rc.Input(m.feed), "supply": rc.Input(m.supply)}
    process = rc.Process(m, rc.Phase(m.t), inputs=inputs, outputs={"mean": rc.Mean(m.c)})
    controller = rc.RepetitiveController(
        process, setpoints={"mean": 1}, manipulate=["feed"], max_move=0.05
    )
    optimizer = rc.OnlineOptimizer(
        controller, minimize=lambda v: v["supply"] - v["mean"] / 2, free=["feed", "supply"], probe=0
    )
    run = rc.run_closed_loop(process, optimizer, cycles=80, start=rc.solve_css(process))
    assert run.inputs["feed"].diff().abs().max() <= 0.05 * (1 + 1e-6)
    assert run.inputs.iloc[-1].tolist() == pytest.approx([0.7, 0.7], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"setpoints": {"meen": 1}}, "Did you mean 'mean'"),
        ({"horizn": 3}, "Did you mean 'horizon'"),
        ({"max_move": -1}, "must not be negative"),
        ({"estimate": ["feed"]}, "both manipulated and estimated"),
        ({"solver": "no_such_solver"}, "not installed"),
    ],
)
def test_bad_options(linear, options, message):
    with pytest.raises(rc.ModelError, match=message):
        rc.RepetitiveController(linear, **{"setpoints": {"mean": 1}} | options)


def test_a_bad_event_is_found_before_the_run(linear):
    controller = rc.RepetitiveController(linear, setpoints={"mean": 1})
    with pytest.raises(rc.ModelError, match="Unknown.*'kk'") as caught:
        rc.run_closed_loop(
            linear, controller, cycles=10**6, events={999_999: rc.Change(parameters={"kk": 1})}
        )
    assert caught.value.partial is None
