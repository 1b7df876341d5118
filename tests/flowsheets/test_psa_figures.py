"""The figures of a swing cycle, on plants whose pressures and loadings are known."""

import numpy as np
import pytest

import pyomo_rc as rc
from flowsheets import psa
from flowsheets.psa import hydrogen_plant

HENRY, TIMES = 0.2, {"t_feed": 30.0, "t_vent": 20.0}
STEPS = [
    psa.Step("fill", 10, 3.0, bottom=psa.Flow("feed")),
    psa.Step("adsorb", "t_feed", 3.0, bottom=psa.Flow("feed", rate=1e-3), top=psa.Flow("product")),
    psa.Step("vent", "t_vent", 1.0, bottom=psa.Flow("waste")),
]
NAMES = [step.name for step in STEPS]


def plant(beds, heat):
    """N2 adsorbs in the upper half only, fast and without heat. He adsorbs nowhere."""
    packing = {"voidage": 0.4, "density": 700, "particle_diameter": 2e-3}
    active = {"isotherm": {"N2": psa.Linear(HENRY)}, "rates": {"N2": 50}, "heats": {"N2": 0}}
    layers = [psa.Layer(0.5, **packing), psa.Layer(0.5, **packing, **active)]
    bed = psa.Bed(["N2", "He"], layers, radius=0.02, temperature=300, heat=heat)
    return psa.compose(
        bed, STEPS, feed={"N2": 0.3}, beds=beds, inputs=TIMES, scheme=rc.FiniteVolumes(6), ramp=1.0
    )


@pytest.fixture(scope="module")
def solved():
    cases = (1, "adiabatic"), (3, "adiabatic"), (1, "isothermal")
    return {case: rc.solve_css(plant(*case), check_grid=False) for case in cases}


def rows(figure):
    """For each bed: its steps, with their starts and ends."""
    steps_by_bed = {}
    for bars in figure.axes[0].containers:
        (bar,) = bars
        span = round(bar.get_x(), 6), round(bar.get_x() + bar.get_width(), 6)
        steps_by_bed.setdefault(round(bar.get_center()[1]), []).append((bars.get_label(), *span))
    return steps_by_bed


@pytest.mark.parametrize("beds", [1, 3])
def test_one_beds_whole_cycle_is_drawn(solved, beds):
    pressure, fraction, loading, temperature = psa.plot_cycle(solved[beds, "adiabatic"]).axes
    lines = pressure.lines[::2]
    assert [line.get_label() for line in lines] == NAMES
    for line, start, end, bar in zip(lines, (0, 10, 40), (10, 40, 60), (3, 3, 1), strict=True):
        times, values = line.get_xydata().T
        assert (times[0], times[-1]) == pytest.approx((start, end))
        assert np.all(np.diff(times) > -1e-9)
        assert values[-1] == pytest.approx(bar, rel=2e-3)
    assert fraction.get_ylabel() == "mole fraction of N2"
    assert temperature.lines[0].get_ydata() == pytest.approx(300)
    y, q = (ax.lines[1].get_ydata() for ax in (fraction, loading))
    assert q == pytest.approx(HENRY * 3 * y * [0, 0, 0, 1, 1, 1], rel=1e-2)


def test_a_gas_by_name_or_number_that_adsorbs_nowhere(solved):
    css = solved[1, "adiabatic"]
    first, named, numbered = (psa.plot_cycle(css, gas=gas).axes for gas in ("N2", "He", 1))
    for axes in (named, numbered):
        assert axes[1].lines[0].get_ydata() + first[1].lines[0].get_ydata() == pytest.approx(1)
        assert not axes[2].lines[0].get_ydata().any()
    for gas in ("Ar", 2, -1):
        with pytest.raises(rc.ModelError, match="Choose from: N2, He"):
            psa.plot_cycle(css, gas=gas)


def test_an_isothermal_bed(solved):
    ax = psa.plot_cycle(solved[1, "isothermal"]).axes[0]
    assert "bar" in ax.get_ylabel()
    assert ax.lines[2].get_ydata()[-1] == pytest.approx(3, rel=2e-3)


def test_the_benchmark_keeps_its_figure():
    axes = psa.plot_cycle(rc.simulate(psa.build(cells=6), cycles=1, check_grid=False), gas=1).axes
    assert [len(ax.lines) for ax in axes] == [8, 4, 4, 4]
    assert [ax.get_ylabel() for ax in axes] == [
        "pressure (bar); dotted at z = L",
        "mole fraction of gas 1",
        "loading of gas 1 (mol/kg)",
        "temperature (K)",
    ]


def test_each_bed_is_a_shift_ahead_of_the_last(solved):
    expected = {
        0: [("fill", 0, 10), ("adsorb", 10, 40), ("vent", 40, 60)],
        1: [("adsorb", 0, 20), ("vent", 20, 40), ("fill", 40, 50), ("adsorb", 50, 60)],
        2: [("vent", 0, 20), ("fill", 20, 30), ("adsorb", 30, 60)],
    }
    assert rows(psa.plot_schedule(STEPS, beds=3, durations=TIMES)) == expected
    assert rows(psa.plot_schedule(solved[3, "adiabatic"])) == expected
    assert rows(psa.plot_schedule(STEPS, durations=TIMES)) == {0: expected[0]}


def test_a_run_shows_its_last_durations():
    schedule = {"t_feed": [30, 15]}
    run = rc.simulate(plant(1, "isothermal"), schedule=schedule, check_grid=False)
    assert rows(psa.plot_schedule(run))[0][-1] == ("vent", 25, 45)


def test_partners_stand_above_each_other():
    figure = psa.plot_schedule(hydrogen_plant.STEPS, beds=4, durations=hydrogen_plant.OPERATION)
    bars = [bar for row in rows(figure).values() for bar in row]
    for pair in (("eq1_down", "eq1_up"), ("provide", "purge"), ("eq2_down", "eq2_up")):
        giving, taking = ({bar[1:] for bar in bars if bar[0] == name} for name in pair)
        assert giving == taking and len(giving) == 4


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        (STEPS, {}, "use t_feed"),
        (STEPS, {"durations": TIMES | {"t_vent": 0}}, "above 0"),
        (STEPS, {"durations": TIMES, "beds": 0}, "whole number"),
        (hydrogen_plant.STEPS, {"durations": hydrogen_plant.OPERATION, "beds": 3}, "line up"),
        (["fill"], {}, "list of psa.Step"),
    ],
)
def test_wrong_steps_are_refused(steps, options, message):
    with pytest.raises(rc.ModelError, match=message):
        psa.plot_schedule(steps, **options)


def test_wrong_results_are_refused(solved, tank):
    for draw in (psa.plot_cycle, psa.plot_schedule):
        for wrong in (tank, rc.solve_css(tank)):
            with pytest.raises(rc.ModelError, match="adsorption plant"):
                draw(wrong)
    with pytest.raises(rc.ModelError, match="has its own"):
        psa.plot_schedule(solved[1, "adiabatic"], beds=2)
