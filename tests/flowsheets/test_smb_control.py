"""The default tuning on a plant that is finer than its model."""

import functools

import pytest

import pyomo_rc as rc
from flowsheets import smb
from tests.support.models import reference
from tests.support.populations import smb_trial
from tests.support.smb_loops import BAND, TARGET, loop, random_plant

build = functools.cache(smb.build)
slow = pytest.mark.slow
either_blocking = pytest.mark.parametrize("blocks", [1, 2])


@pytest.mark.parametrize("blocks", [1, pytest.param(2, marks=slow)])
def test_set_point(blocks):
    run = loop(build(resolution=2, blocks=blocks), build(blocks=blocks), 40)
    assert run.settling_time(BAND) <= 6
    assert run.summary(BAND)["final_error"] < 1e-4


@slow
@pytest.mark.parametrize("blocks", [1, 2])
@pytest.mark.parametrize(
    ("change", "most"), [({"feed": (0.25, 0.75)}, (14, 16)), ({"henry": (4.2, 1)}, (20, 20))]
)
def test_disturbances(blocks, change, most):
    run = loop(
        build(resolution=2, blocks=blocks),
        build(blocks=blocks),
        50,
        events={20: rc.Change(parameters=change)},
    )
    assert run.settling_time(BAND, after=20) <= most[blocks - 1]


@slow
@either_blocking
@pytest.mark.parametrize("factor", [1.5, 0.8])
def test_wrong_henry_constants(blocks, factor):
    model = build(blocks=blocks, henry=(3 * factor, factor))
    assert loop(build(resolution=2, blocks=blocks), model, 35).settling_time(BAND) <= 16


@slow
def test_no_offset_on_a_langmuir_plant_with_a_linear_model():
    plant = build(Q_I=7.0, Q_F=1.0, affinity=(0.6, 0.2), resolution=2)
    assert loop(plant, build(Q_I=7.0, Q_F=1.0), 40).summary(BAND)["final_error"] < 1e-4


@slow
def test_noise_is_not_amplified(smb_plant, smb_model):
    errors = loop(smb_plant, smb_model, 120, noise=0.003).errors[20:]
    assert errors.std().max() < 0.003 and errors.mean().abs().max() < 1e-3


@slow
def test_missing_measurements(smb_plant, smb_model):
    run = loop(smb_plant, smb_model, 30, missing=0.2, parameters={"feed": (0.4, 0.6)})
    assert run.measured.isna().any().all() and run.settling_time(BAND) <= 14


@slow
@either_blocking
def test_return_from_an_impossible_set_point(blocks):
    events = {40: rc.Change(setpoints=TARGET)}
    run = loop(
        build(resolution=2, blocks=blocks),
        build(blocks=blocks),
        60,
        dict.fromkeys(TARGET, 1),
        events=events,
    )
    assert run.steps["status"][38] == "unreachable"
    assert run.settling_time(BAND, after=40) <= 5


@slow
@pytest.mark.parametrize("seed", [0, 4, 5])
def test_random_plants(smb_plant, smb_model, seed):
    """The first three whose target is reachable."""
    run = loop(smb_plant, smb_model, 45, parameters=random_plant(seed))
    assert run.settling_time(BAND) <= 30


@slow
def test_terminal_purities_have_no_offset():
    case = reference("smb")["ldf_linear"]["parameters"] | {"purity": "terminal"}
    run = loop(
        smb.build(**case, resolution=2),
        smb.build(**case),
        30,
        dict(zip(TARGET, (0.97, 0.9), strict=True)),
    )
    assert run.summary(BAND)["final_error"] < 1e-4


@slow
def test_start_up_from_clean_columns_on_other_numerics(smb_model):
    plant = rc.SimulatedPlant(smb_model, integrator="adaptive")
    run = rc.run_closed_loop(plant, smb.controller(smb_model, setpoints=TARGET), cycles=35)
    assert run.settling_time(BAND) <= 20 and "failed" not in set(run.steps["status"])


@slow
@pytest.mark.parametrize(("seed", "langmuir"), [(2000, False), (2001, False), (2002, True)])
def test_a_sample_of_the_populations_ends_on_target_unharmed(seed, langmuir):
    trial = smb_trial(seed, langmuir)
    assert trial["on_target"] and not trial["harmed"]


@slow
def test_a_low_selectivity_is_not_explained_away_as_drift():
    """These Henry constants differ by 0.4. With a drift of 0.5 % the loop wanders 0.01 off."""
    assert smb_trial(3122)["final_error"] < 0.002


@slow
@pytest.mark.filterwarnings("ignore:The denominator")  # the paper's purity is a terminal one
def test_the_default_settles_kims_low_selectivity():
    settled = smb.scenario("kim_low_selectivity").summary["cycles_to_settle"]
    assert settled["default", 0] <= 30
