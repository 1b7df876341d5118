"""Saved results and controllers."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pyomo_rc as rc
from tests.support import models, stored

FORMAT_1 = models.DATA / "format_1"
FORMAT_3 = models.DATA / "format_3"
KINDS = ["controller", "optimizer"]


def test_results_load_exactly_as_they_were_saved(tmp_path):
    for name, result in stored.results().items():
        result.save(tmp_path / name)
        loaded = rc.load(tmp_path / name)
        assert type(loaded) is type(result) and repr(loaded) == repr(result)
        pd.testing.assert_series_equal(loaded.state, result.state, check_exact=True)
        pd.testing.assert_frame_equal(loaded.profile("c"), result.profile("c"), check_exact=True)
    pd.testing.assert_frame_equal(loaded.measured, result.measured, check_exact=True)


@pytest.mark.parametrize("folder", sorted(models.DATA.glob("format_?")), ids=lambda path: path.name)
def test_results_of_each_format_open(folder):
    process = models.linear_tank()
    css = rc.load(folder / "css.json", process)
    assert css.outputs["end"] == pytest.approx(models.tank_end(2, 0))
    assert css.gains().loc["mean", "k"] == pytest.approx(-1)
    assert rc.load(folder / "optimum.json").shadow_prices["end <= 2"] == pytest.approx(
        (1 + np.exp(-1)) / 2, rel=1e-5
    )
    assert rc.load(folder / "run.json").state["c"] == pytest.approx(2 - 1.5 * np.exp(-6))
    run = rc.load(folder / "closed_loop.json")
    assert run.summary(1e-2)["final_error"] < 1e-2 and len(run.plot().axes) == 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_controllers_of_format_2_estimate_like_one_that_never_stopped(kind):
    """The uninterrupted one is told the inputs that the saved one chose."""
    controller = stored.controller(kind)
    uninterrupted = stored.controller(kind)
    controller.restore(path := models.DATA / "format_2" / f"{kind}.json")
    window = json.loads(path.read_text())["data"]["estimator"]["window"]
    for cycle, reading in zip(window, stored.BEFORE, strict=True):
        uninterrupted.step(
            {"mean": reading}, applied={"feed": cycle["settings"]["array_values"][:2]}
        )
    inner = [stored.inner_controller(stepper) for stepper in (controller, uninterrupted)]
    for reading in stored.AFTER:
        applied = inner[0].inputs
        for stepper in (controller, uninterrupted):
            stepper.step({"mean": reading}, applied=applied)
    assert inner[0].state.to_numpy() == pytest.approx(inner[1].state.to_numpy(), abs=0.005)  # noise
    assert inner[0].parameters["k"] == pytest.approx(inner[1].parameters["k"], rel=0.03)  # drift


@pytest.mark.parametrize("kind", KINDS)
def test_controllers_of_format_3_carry_on(kind):
    controller = stored.controller(kind)
    controller.restore(path := models.DATA / "format_3" / f"{kind}.json")
    saved = json.loads(path.read_text())["data"]["state"]
    inner = stored.inner_controller(controller)
    assert inner.inputs["feed"].tolist() == saved["loop"]["settings"]["array_values"][:2]
    assert inner.plan.outputs.index[0] == len(stored.BEFORE)
    stored.moves(controller, stored.AFTER)
    assert inner.status != "failed"


def test_a_checkpoint_and_a_live_folder_of_format_2_open(tank, tmp_path):
    folder = shutil.copytree(models.DATA / "format_2", tmp_path / "copy")
    table = rc.sweep(lambda x: 1 / 0, {"x": [1, 2]}, workers=1, checkpoint=folder / "sweep.jsonl")
    assert table["result"].tolist() == [2, 4]
    rc.run_live(rc.SimulatedPlant(tank), stored.controller(), folder / "live", cycles=1)
    assert rc.read_data(folder / "live/record.csv", tank).index.tolist() == [0, 1, 2]


def test_a_live_folder_of_format_3_opens_with_the_set_point_that_was_in_force(tank, tmp_path):
    folder = shutil.copytree(models.DATA / "format_3/live", tmp_path / "copy")
    rc.run_live(rc.SimulatedPlant(tank), controller := stored.controller(), folder, cycles=1)
    assert rc.read_data(folder / "record.csv", tank).index.tolist() == [0, 1, 2]
    assert controller.setpoints["mean"] == 0.55


def test_a_sweep_checkpoint_of_format_3_opens(tmp_path):
    checkpoint = shutil.copy(FORMAT_3 / "sweep.jsonl", tmp_path)
    table = rc.sweep(lambda x: 1 / 0, {"x": [1, 2]}, workers=1, checkpoint=checkpoint)
    assert table["result"].tolist() == [2, 4]


def test_a_controller_of_format_3_keeps_its_forecast(tank):
    """It was saved after three cycles, with a forecast for cycles 4 and 9."""
    controller = rc.RepetitiveController(tank, setpoints={"mean": 0.6}, noise=0.005)
    controller.restore(FORMAT_3 / "controller_with_forecast.json")
    assert controller.forecast["k"].to_dict() == {4: 1.2, 9: 0.8}
    stored.moves(controller, stored.BEFORE[:2])
    assert controller.parameters["k"] == 1.2


def test_results_of_format_3_keep_their_schedule_durations_and_streams(tmp_path):
    run = rc.load(FORMAT_3 / "run_with_schedule.json")
    assert run.parameters["k"].tolist() == [1, 2, 2]
    assert run.durations.to_numpy().ravel().tolist() == [2, 2, 2]
    run.report(tmp_path / "run.html")
    assert "simulate" in (tmp_path / "run.html").read_text(encoding="utf-8")
    flows = rc.load(FORMAT_3 / "css_with_streams.json").streams.loc["volume flow (cm³/min)"]
    assert flows[["feed", "desorbent"]].tolist() == pytest.approx([0.7, 2.9])


@pytest.mark.parametrize("kind", KINDS)
def test_controllers_of_format_1_open(kind):
    controller = stored.controller(kind)
    controller.restore(FORMAT_1 / f"{kind}.json")
    saved = json.loads((FORMAT_1 / f"{kind}.json").read_text())["data"]["memory"]
    inner = stored.inner_controller(controller)
    assert inner.inputs["feed"].tolist() == saved["vector"]["array_values"][:2]
    assert inner.setpoints["mean"] == saved["setpoints"]["array_values"][0]
    stored.moves(controller, stored.AFTER)
    assert inner.status != "failed"


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_controller_restored_in_a_new_process_makes_the_same_moves(kind, tmp_path):
    controller = stored.used_controller(kind)
    controller.save(tmp_path / "state")
    command = [sys.executable, "-m", "tests.support.stored", kind, tmp_path / "state"]
    child = subprocess.run(command, cwd=models.ROOT, capture_output=True, text=True, check=True)
    assert np.array(json.loads(child.stdout)) == pytest.approx(
        np.array(stored.moves(controller, stored.AFTER)), abs=1e-7
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-40], "truncated"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "newer format version 4"),
        (lambda text: text.replace('"isolated": true', '"isolated": false'), "checksum"),
        (lambda text: "[1, 2]", "not a pyomo_rc file"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, tmp_path):
    (tmp_path / "css").write_text(damage((FORMAT_1 / "css.json").read_text()))
    with pytest.raises(rc.DataError, match=message):
        rc.load(tmp_path / "css")


def test_files_of_another_model_are_refused(tank):
    m = models.one_state(models.reacting)
    for other in (tank, models.process_of(m, series=rc.Sampled(m.c, 4))):
        with pytest.raises(rc.DataError, match="another model"):
            rc.load(FORMAT_1 / "css.json", other)
    controller = rc.RepetitiveController(tank, setpoints={"end": 0.5})
    with pytest.raises(rc.DataError, match="another model or controller"):
        controller.restore(FORMAT_1 / "controller.json")
    assert controller.setpoints.to_dict() == {"end": 0.5}


def test_a_failed_save_leaves_the_old_file(tank, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "css").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(rc.DataError, match="No space"):
        rc.solve_css(tank).save(tmp_path / "css")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
