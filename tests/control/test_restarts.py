"""Controllers that are stopped, restored, or miss cycles."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_rc as rc
from flowsheets import smb
from tests.support import models, stored


def peaked(**options):
    """Its run holds other hypotheses, a test step, a fault code, a frozen sensor and a jump."""
    options = {"estimate": {"k": rc.Estimate(drift=0.001)}, "bounds": {"feed": (1, 4)}} | options
    return rc.RepetitiveController(
        PEAKED, setpoints={"mean": 0.999}, noise=0.005, window=6, **options
    )


PEAKED = models.peaked(k=0.8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"delays": {"mean": 2}, "process_noise": {"c": 1e-3}}, marks=pytest.mark.slow),
        pytest.param(
            {"relinearize": False, "limits": {"end": (0.5, None)}}, marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
def test_a_controller_that_is_killed_after_every_step_makes_the_same_moves(options, tmp_path):
    plant = rc.SimulatedPlant(PEAKED, parameters={"k": 1.4}, start={"c": 0.84})
    lasting, restored, seen = peaked(**options), peaked(**options), set()
    for cycle, noise in enumerate(np.random.default_rng(0).normal(0, 0.005, 55)):
        plant.change({"k": 1.4 + 0.2 * (cycle >= 30)})
        reading = plant.advance(lasting.inputs)["mean"] + noise
        reading = -999 if cycle == 25 else 0.9312 if cycle > 42 else reading
        expected = lasting.step({"mean": reading})["feed"]
        assert restored.step({"mean": reading})["feed"] == pytest.approx(expected, abs=1e-7)
        assert (restored.status, restored.alarms) == (lasting.status, lasting.alarms)
        seen.update(lasting.alarms)
        restored.save(tmp_path / "state")
        restored = peaked(inputs=restored.inputs, parameters=restored.parameters, **options)
        restored.restore(tmp_path / "state")
    assert options or {"detour", "bad_reading", "frozen_sensor"} <= seen


def test_a_controller_can_be_killed_inside_a_cycle(tmp_path):
    process = models.linear_tank(12, 4)

    def build():
        return rc.RepetitiveController(
            process,
            setpoints={"end": 1.3},
            measure=["series", "end"],
            estimate=["k"],
            in_cycle=True,
        )

    plant, lasting, restored = rc.SimulatedPlant(process, parameters={"k": 1.2}), build(), build()
    for at in (*lasting.decision_times, None) * 3:
        readings = plant.read(lasting.inputs, at) if at else plant.advance(lasting.inputs)
        expected = lasting.step(readings, at=at)["feed"]
        assert restored.step(readings, at=at)["feed"] == pytest.approx(expected, abs=1e-7)
        restored.save(tmp_path / "state")
        (restored := build()).restore(tmp_path / "state")


def slow_tank(**options):
    m = models.one_state(lambda m, t: 0.1 * models.linear(m, t), start=1)
    process = models.process_of(m, blocks=1)
    options = {"estimate": {"k": rc.Estimate(drift=0.003)}, "max_move": 0.3} | options
    return process, rc.RepetitiveController(process, setpoints={"mean": 1.5}, **options)


def test_numbered_cycles_bridge_a_gap_and_ignore_a_repeat():
    (process, told), (_, numbered) = slow_tank(), slow_tank()
    plant, orders = rc.SimulatedPlant(process), told.inputs
    for cycle in range(14):
        readings = plant.advance(orders)
        if 2 <= cycle < 8:
            told.step({}, applied=orders)
            continue
        orders = told.step(readings, applied=orders)
        for reading in (readings, readings, {"mean": 1.2}):
            moves = numbered.step(reading, cycle=1000 + cycle)
            assert moves["feed"] == pytest.approx(orders["feed"], abs=1e-6)
        assert numbered.alarms == ()
    assert numbered.step({"mean": 1.5}, cycle=3)["feed"] == moves["feed"]
    assert numbered.alarms == ("no_measurements",)
    with pytest.raises(rc.ModelError, match="cycle must be a whole number"):
        numbered.step({}, cycle=1.5)


@pytest.mark.slow
def test_an_unannounced_gap_does_not_wreck_the_loop():
    process, controller = slow_tank()
    plant, true_outputs = rc.SimulatedPlant(process), []
    for cycle in range(70):
        plant.change({"k": 1.3 if cycle >= 25 else 1})
        readings = plant.advance(controller.inputs)
        true_outputs.append(readings["mean"])
        if not 25 <= cycle < 45:
            controller.step(readings)
    assert min(true_outputs[45:]) > 1.5 / 1.3 - 0.01 and max(true_outputs[45:]) < 1.53
    assert true_outputs[57:] == pytest.approx([1.5] * 13, abs=2e-3)


def limited(most, k=1.0):
    m = models.one_state(models.linear)
    m.k, m.most = k, pyo.Param(initialize=most, mutable=True)
    m.pump = pyo.Constraint(m.t, rule=lambda m, t: m.feed[t] <= m.most)
    process = rc.Process(
        m,
        rc.Phase(m.t),
        inputs={"feed": rc.Input(m.feed)},
        outputs={"mean": rc.Mean(m.c)},
        parameters={"most": m.most, "k": m.k},
    )
    return process, rc.RepetitiveController(process, setpoints={"mean": 3})


def test_restore_keeps_the_new_models_limit_from_the_first_inputs_on(tmp_path):
    process, old = limited(4)
    rc.run_closed_loop(process, old, cycles=8)
    old.save(tmp_path / "state")
    _, new = limited(2.5)
    new.restore(tmp_path / "state")
    feeds = rc.run_closed_loop(process, new, cycles=5, start={"c": 3}).inputs["feed"]
    assert new.parameters["most"] == 2.5 and feeds.to_numpy() == pytest.approx(2.5, abs=1e-6)
    with pytest.raises(rc.DataError, match="differ in response"):
        limited(4, k=1.1)[1].restore(tmp_path / "state")


def test_restore_keeps_what_was_assigned(tmp_path):
    _, old = limited(4)
    old.parameters = {"most": 2, "k": 1.1}
    old.save(tmp_path / "state")
    _, new = limited(4)
    new.restore(tmp_path / "state")
    assert new.parameters.to_dict() == {"most": 2, "k": 1.1}


@pytest.mark.parametrize(
    "options", [{}, {"inputs": {"Q_I": 4.25}}, {"parameters": {"max_flow": 5}}]
)
def test_an_smb_controller_of_format_1_carries_on_without_a_jolt(options):
    model, true = stored.small_smb(), {"henry": [3.1, 1.0], "feed": [0.4, 0.6]}
    controller = smb.controller(model, **options)
    controller.restore(models.DATA / "smb_controller_format_1.json")
    settled = rc.solve_css(model, inputs=controller.inputs, parameters=true)
    plant, flows = rc.SimulatedPlant(model, start=settled, parameters=true), controller.inputs
    run = rc.run_closed_loop(plant, controller, cycles=8)
    assert run.errors.abs().max().max() < 2e-4 and not any(run.steps["alarms"])
    assert (run.inputs - flows).abs().max().max() < 1e-3
    assert controller.parameters["max_flow"] == options.get("parameters", {}).get("max_flow", 50)


def test_a_reading_that_format_1_held_back_can_still_be_confirmed():
    def first_move(reading):
        controller = stored.controller()
        controller.restore(models.DATA / "format_1" / "controller.json")
        before = controller.inputs["feed"].mean()
        return controller.step({"mean": reading})["feed"].mean() - before

    assert abs(first_move(0.7)) < 0.03 and first_move(0.91) < -0.1
