"""Optimizing control: the best inputs, with limits that hold on the way."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_rc as rc
from flowsheets import psa
from flowsheets.psa.scenarios import CASES
from tests.support import models, populations

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def tank():
    """Its mean is feed / k."""
    return models.process_of(models.one_state(models.linear), 3, blocks=1)


def loop(tank, cycles, k=1.0, noise=None, **options):
    controller = rc.EconomicController(tank, noise=noise, **options)
    plant = rc.SimulatedPlant(
        tank, start=rc.solve_css(tank, parameters={"k": k}), parameters={"k": k}
    )
    return controller, rc.run_closed_loop(plant, controller, cycles=cycles, noise=noise)


@pytest.mark.parametrize(
    ("rule", "feed"),
    [
        (lambda v: v["mean"] <= 1.6, 1.28),
        (lambda v: v["mean"] * v["feed"] <= 2, np.sqrt(1.6)),
        (lambda v: [v["mean"] <= 3, 2 * v["feed"] <= 2.2], 1.1),
    ],
)
def test_it_climbs_to_the_plants_limit_without_passing_it(tank, rule, feed):
    _, run = loop(
        tank,
        25,
        k=0.8,
        maximize=lambda v: v["feed"],
        subject_to=rule,
        estimate=["k"],
        measure=["mean"],
    )
    assert run.inputs["feed"].iloc[-1] == pytest.approx(feed, rel=0.015)
    assert run.outputs["mean"].max() <= feed / 0.8 + 1e-6


def test_it_finds_an_optimum_between_the_limits(tank):
    _, run = loop(tank, 50, maximize=lambda v: 1.3 * v["mean"] - v["feed"] ** 2 / 2)
    assert run.inputs["feed"].iloc[-1] == pytest.approx(1.3, abs=5e-3)


def test_quality_wins_over_profit(tank):
    _, run = loop(
        tank, 15, maximize=lambda v: 1e6 * v["feed"], subject_to=lambda v: v["mean"] <= 0.8
    )
    assert 0.79 < run.outputs["mean"].iloc[-1] <= 0.8


@slow
def test_the_margin_follows_the_noise_and_the_risk(tank):
    def margin(noise, risk):
        goal = {"maximize": lambda v: v["feed"], "subject_to": lambda v: v["mean"] <= 1.1}
        controller, run = loop(tank, 60, noise=noise, risk=risk, estimate=["k"], **goal)
        assert risk > 0.1 or np.mean(run.outputs["mean"][10:] > 1.1) <= 0.04
        assert risk > 0.1 or 1.1 - run.outputs["mean"][20:].mean() == pytest.approx(
            controller.margins["mean"], rel=0.4
        )
        return controller.margins["mean"]

    wide = margin(0.04, 0.01)
    assert wide > 1.8 * margin(0.01, 0.01) and wide > 2 * margin(0.04, 0.2)


@pytest.mark.parametrize("power", [4, 12])
def test_parameters_without_an_estimate_get_priors_that_upset_the_plant_alike(power):
    m = models.one_state()
    m.weak = pyo.Param(initialize=1, mutable=True)
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.dc[t] == m.feed[t] * m.weak * m.k**power - m.c[t]
    )
    process = rc.Process(
        m,
        rc.Phase(m.t, elements=3),
        inputs={"feed": rc.Input(m.feed)},
        outputs={"mean": rc.Mean(m.c)},
        parameters={"k": m.k, "weak": m.weak},
    )

    def estimates(estimate):
        goal = {"maximize": lambda v: v["feed"], "subject_to": lambda v: v["mean"] <= 1.1}
        controller = rc.EconomicController(process, estimate=estimate, noise=0.01, **goal)
        for reading in (1.0, 1.01, 1.02, 1.03):
            controller.step({"mean": reading}, applied={"feed": 1})
        return controller.parameters.to_numpy(float) - 1

    # Either parameter's logarithm changes the state by its power, as a share of the state.
    priors = {
        name: rc.Estimate(spread=min(0.3, 0.6 / effect), drift=0.012 / effect)
        for name, effect in {"k": power, "weak": 1}.items()
    }
    assert estimates(["k", "weak"]) == pytest.approx(estimates(priors), rel=0.02)
    assert estimates(dict.fromkeys(priors, (0.1, 10))) == pytest.approx(estimates(priors), rel=0.02)
    assert estimates(dict.fromkeys(priors, rc.Estimate())) != pytest.approx(estimates(priors), 0.1)


@pytest.mark.filterwarnings("ignore:The .* depends on the grid:pyomo_rc.ResultWarning")
def test_henry_constants_near_the_peak_of_a_purity_do_not_stall_the_fit_of_the_feed():
    """Without a gate there are no other hypotheses and no outliers, so one fit must get there."""
    model, true, _, _ = populations.draw_smb(5009)
    purities = rc.solve_css(model, parameters=true).outputs[populations.PURITIES].astype(float)
    controller = rc.EconomicController(
        model,
        maximize=lambda v: v["Q_F"],
        subject_to=lambda v: [v[name] >= 0.9 for name in purities.index],
        estimate=["henry", "feed"],
        noise=0.003,
        gate=None,
    )
    held = controller.inputs
    for _ in range(4):
        controller.step(purities, applied=held)
    fitted = rc.solve_css(model, parameters=controller.parameters).outputs[purities.index]
    assert fitted.to_numpy(float) == pytest.approx(purities.to_numpy(), abs=0.001)


def test_a_slow_plant_wins_its_margin_back_without_violent_moves():
    slow_tank = models.process_of(
        models.one_state(lambda m, t: 0.04 * (m.feed[t] - m.c[t])), 2, blocks=1
    )
    controller = rc.EconomicController(
        slow_tank,
        maximize=lambda v: v["feed"],
        subject_to=lambda v: v["mean"] <= 1.001,
        noise=0.002,
        max_move=0.5,
    )
    run = rc.run_closed_loop(slow_tank, controller, cycles=40, start=rc.solve_css(slow_tank))
    margin = controller.margins["mean"]
    assert 1.001 - run.outputs["mean"].iloc[-1] == pytest.approx(margin, rel=0.2)
    assert 1 - run.inputs["feed"].min() < 10 * margin  # to win it at once takes 25 times as much


def test_moves_are_suppressed_while_the_fit_is_poor(tank):
    goal = {"maximize": lambda v: v["feed"], "subject_to": lambda v: v["mean"] <= 1.1}
    controller = rc.EconomicController(tank, estimate=["k"], noise=0.01, max_move=0.1, **goal)
    readings = [1.0] * 4 + [1.5] * 3 + [2.2] * 4
    moves = np.diff([controller.step({"mean": y}, applied={"feed": 1})["feed"] for y in readings])
    assert controller.inputs["feed"] == pytest.approx(1 - 0.1 * 2 / 11, abs=1e-3)
    assert "doubtful_fit" in controller.plan.held_back and moves.min() < -2 * 0.1 * 2 / 11


def test_a_restored_controller_makes_the_same_moves(tank, tmp_path):
    goal = {
        "maximize": lambda v: v["feed"],
        "subject_to": lambda v: v["mean"] <= 1.1,
        "estimate": ["k"],
    }
    first, _ = loop(tank, 6, noise=0.01, **goal)
    first.save(tmp_path / "state.json")
    second = rc.EconomicController(tank, noise=0.01, **goal)
    second.restore(tmp_path / "state.json")
    assert second.step({"mean": 1.08}) == pytest.approx(first.step({"mean": 1.08}), abs=1e-7)


@slow
@pytest.mark.filterwarnings("ignore:The .* depends on the grid:pyomo_rc.ResultWarning")
def test_an_smb_with_a_wrong_model_noise_and_an_upset():
    trial = populations.economic_trial(2000, cycles=60, upset_at=30)
    assert (
        trial["share_below"] <= 0.05 and trial["most_below"] < 0.02 and trial["feed_share"] > 0.95
    )


@slow
@pytest.mark.filterwarnings("ignore:The .* depends on the grid:pyomo_rc.ResultWarning")
def test_short_steps_of_the_zone_flows_do_not_hold_back_a_cut_of_the_feed():
    """At a selectivity of 1.4 the feed is a tenth of the other flows, and the climb overshoots."""
    assert populations.economic_trial(3013, cycles=72)["most_below"] < 0.012


@slow
@pytest.mark.filterwarnings("ignore:The .* depends on the grid:pyomo_rc.ResultWarning")
def test_a_fit_on_the_wrong_side_of_the_best_flow_is_replaced_in_time():
    """The purities start near 1, where the readings cannot tell the two sides apart."""
    assert populations.economic_trial(5027, cycles=36, upset_at=30)["most_below"] < 0.02


@slow
def test_it_saves_energy_in_swing_adsorption():
    bed = psa.build(**CASES["low_003"], cells=6)
    css = rc.solve_css(bed, check_grid=False)
    least = css.outputs[["purity", "recovery"]].astype(float) - 0.01
    controller = rc.EconomicController(
        bed,
        minimize=lambda v: v["energy"],
        subject_to=lambda v: [v[name] >= value for name, value in least.items()],
        free=["t_ads", "t_evac", "P_H", "P_I"],
        noise=0.001,
        horizon=20,
        window=4,
        check_grid=False,
    )
    run = rc.run_closed_loop(bed, controller, cycles=12, start=css)
    assert run.outputs["energy"].iloc[-1] < 0.87 * css.outputs["energy"]
    # The margin is not spent on the way, although each move would use it up if it were held.
    assert (run.outputs[least.index] - least >= 0.4 * controller.margins).all().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give one of"),
        ({"maximize": lambda v: v["meen"]}, "Did you mean"),
        ({"maximize": lambda v: v["feed"], "risk": 0.9}, "risk must be"),
    ],
)
def test_bad_options(tank, options, message):
    with pytest.raises(rc.ModelError, match=message):
        rc.EconomicController(tank, **options)
