"""Cycles that end on a level, and free-running oscillators."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_rc as rc
from tests.support import models, random_levels
from tests.support.level_plants import CASES, add_phase, build, with_parameters

CYCLIC = [name for name in CASES if not name.startswith("never")]


def on_time(Q=6.0, T_hi=21.0):
    limit = 5 + Q / 0.25
    return 4 * math.log((limit - 19) / (limit - T_hi))


def off_time(T_hi=21.0):
    return 4 * math.log((T_hi - 5) / (19 - 5))


def largest_residual(model):
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return max(max(-row.lslack(), -row.uslack()) for row in rows)


@pytest.mark.parametrize(
    "method", ["shooting", pytest.param("simultaneous", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", CYCLIC)
def test_reference_cycles(name, method):
    expected = CASES[name]["expected"]
    css = rc.solve_css(build(name), tolerance=1e-7, method=method)
    durations = expected.get("durations", {"orbit": expected["period"]})
    assert dict(css.durations) == pytest.approx(durations, rel=1e-6)
    assert css.state.to_numpy() == pytest.approx(
        list(expected["start"].values()), rel=1e-6, abs=1e-7
    )
    assert [css.outputs["mean"]] == pytest.approx(list(expected["mean"].values()), rel=1e-6)

    multipliers = [complex(*np.atleast_1d(value)) for value in expected["multipliers"]]
    assert css.multipliers[: len(multipliers)] == pytest.approx(multipliers, rel=1e-4)
    assert len(css.multipliers) == min(len(css.state) - 1, 6)
    assert css.stable == (name != "lorenz")

    ((key, slopes),) = ((key, value) for key, value in expected.items() if key.startswith("d_"))
    gains = css.gains([key.split("/d_")[1]]).iloc[:, 0]
    for phase, slope in (slopes if isinstance(slopes, dict) else {"orbit": slopes}).items():
        if phase != "purge":
            assert gains[f"{phase}_duration"] == pytest.approx(slope, rel=1e-4, abs=1e-9)
    assert largest_residual(css.model) < 1e-6


@pytest.mark.parametrize("name", ["thermostat_wall", "batch", "van_der_pol"])
def test_a_solver_finds_the_durations_in_the_periodic_model(name):
    """It is loaded at other settings, so the answer is not the shooting solution's."""
    process, (key, value) = build(name), next(iter(CASES[name]["parameters"].items()))
    model = rc.periodic_model(process, parameters={key: 1.05 * value})
    model.component(key).set_value(value)
    model.nothing = pyo.Objective(expr=0)
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(model))
    period = sum(duration.value for duration in model.cycle.durations.values())
    assert period == pytest.approx(CASES[name]["expected"]["period"], rel=1e-4)


@pytest.mark.parametrize("name", sorted(CASES.keys() - set(CYCLIC)))
def test_a_level_that_is_never_reached_is_named(name):
    expected, process = CASES[name]["expected"], build(name)
    message = f"Phase {expected['stuck_in']} never reaches its level, .*(T_hi|conversion|c_break)"
    for job in (rc.solve_css, rc.periodic_model):
        with pytest.raises(rc.ConvergenceError, match=message):
            job(process)
    with pytest.raises(rc.ConvergenceError, match=message) as caught:
        rc.simulate(process, cycles=10)
    done = caught.value.partial.durations
    assert len(done) == expected["complete_cycles"]
    for (_, row), durations in zip(done.iterrows(), expected["durations"], strict=True):
        assert dict(row) == pytest.approx(durations, rel=1e-4)


def test_a_level_that_is_only_approached_is_never_reached():
    with pytest.raises(rc.ConvergenceError, match="never reaches"):
        rc.simulate(build("thermostat"), cycles=1, parameters={"Q": 4.0})


@pytest.mark.parametrize("seed", range(12))
def test_a_sample_of_random_cycles_agrees_with_scipy(seed):
    error, warned, _ = random_levels.judge(seed)
    assert error < 3 * random_levels.TOLERANCE and not warned


@pytest.mark.parametrize("guess", [1e-5, 1e-2, 1e3])
def test_the_first_guess_does_not_matter(guess):
    css = rc.solve_css(build("thermostat", duration=guess))
    assert css.durations["on"] == pytest.approx(on_time())


def test_a_crossing_that_comes_and_goes_between_two_points_ends_the_phase():
    """x = t - t^2 is above 0.2499 from 0.49 to 0.51. No point of the one element lies there."""
    m = with_parameters({})
    b = add_phase(m, "throw", {"x": 0.0, "v": 1.0}, lambda x, v: [v, -2])
    phase = rc.Phase(b.t, elements=1, until=b.x[1] >= 0.2499, longest=1.0)
    run = rc.simulate(rc.Process(m, phase), cycles=1)
    assert run.durations.iloc[0, 0] == pytest.approx(0.49)


@pytest.mark.parametrize("guess", [1, 600])
def test_a_level_that_is_steep_in_the_states_is_not_missed(guess):
    """A melt passes through a narrow window of temperature on its way down."""
    m = with_parameters({})
    b = add_phase(m, "cool", {"T": 100.0}, lambda T: [(20 - T) / 10])
    until = pyo.exp(-(((b.T[1] - 60) / 2) ** 2)) >= 0.5
    run = rc.simulate(
        rc.Process(m, rc.Phase(b.t, until=until, duration=guess, longest=600)), cycles=1
    )
    expected = 10 * math.log(80 / (40 + 2 * math.sqrt(math.log(2))))
    assert run.durations.iloc[0, 0] == pytest.approx(expected, rel=1e-4)


def test_a_level_in_other_units_is_converted():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x = pyo.Var(m.t, initialize=0, units=pyo.units.m)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == 0.25)
    m.level = pyo.Param(initialize=50, mutable=True, units=pyo.units.cm)
    m.mass = pyo.Param(initialize=50, mutable=True, units=pyo.units.kg)
    run = rc.simulate(rc.Process(m, rc.Phase(m.t, until=m.x[1] >= m.level)), cycles=1)
    assert run.durations.iloc[0, 0] == pytest.approx(2)
    with pytest.raises(rc.ModelError, match="cannot be compared"):
        rc.Process(m, rc.Phase(m.t, until=m.x[1] >= m.mass))


def test_the_simultaneous_method_says_when_another_ending_holds_it_back():
    process = build("thermostat", inputs=["T_hi"], longest=1.2)
    design = {"maximize": lambda v: v["T_hi"], "free": ["T_hi"], "bounds": {"T_hi": (20, 24)}}
    assert rc.optimize_css(process, **design).objective == pytest.approx(24)
    with pytest.warns(rc.ResultWarning, match="phase on is about to end in another way"):
        rc.optimize_css(process, **design, method="simultaneous")


def test_the_longest_duration_ends_a_phase_and_has_its_gain():
    m = with_parameters({"most": 0.5})
    on = add_phase(m, "on", {"T": 0.0}, lambda T: [2 - T])
    off = add_phase(m, "off", {"T": 0.0}, lambda T: [-T])
    first = rc.Phase(on.t, until=on.T[1] >= 1.5, longest=m.most, name="on")
    process = rc.Process(m, [first, rc.Phase(off.t, duration=1)], parameters={"most": m.most})
    css = rc.solve_css(process)
    assert css.durations["on"] == pytest.approx(0.5)
    assert css.multipliers == pytest.approx([math.exp(-1.5)])
    assert css.gains().loc["on_duration", "most"] == pytest.approx(1)
    assert largest_residual(css.model) < 1e-8
    css = rc.solve_css(process, parameters={"most": 5})
    assert css.durations["on"] == pytest.approx(math.log((2 - 1.5 / math.e) / 0.5))
    assert css.gains().loc["on_duration", "most"] == 0


def test_a_phase_that_starts_beyond_its_level_is_skipped():
    run = rc.simulate(build("thermostat"), cycles=2, start={"on.T": 25})
    assert run.durations.to_numpy() == pytest.approx(
        np.array([[0, off_time(25)], [on_time(), off_time()]])
    )
    assert run.durations["on"][0] == 0


@pytest.mark.parametrize("method", ["shooting", "simultaneous"])
def test_a_steady_state_with_a_skipped_phase(method):
    m = with_parameters({"feed": 2.0})
    timed = add_phase(m, "timed", {"c": 0.0}, lambda c: [m.feed - c])
    extra = add_phase(m, "extra", {"c": 0.0}, lambda c: [5 - c])
    phases = [rc.Phase(timed.t), rc.Phase(extra.t, until=extra.c[1] >= 1, name="extra")]
    outputs = {"end": rc.Final(extra.c), "sum": rc.Integral(extra.c)}
    css = rc.solve_css(
        rc.Process(m, phases, outputs=outputs, parameters={"feed": m.feed}), method=method
    )
    assert dict(css.outputs) == pytest.approx({"end": 2, "sum": 0, "extra_duration": 0}, abs=1e-6)
    assert css.multipliers == pytest.approx([math.exp(-1)])
    assert css.gains()["feed"].to_numpy() == pytest.approx([1, 0, 0], abs=1e-6)


def test_a_cycle_in_which_no_time_passes_is_refused():
    with pytest.raises(rc.ConvergenceError, match="Every phase is skipped"):
        rc.solve_css(build("thermostat"), parameters={"T_hi": 18, "T_lo": 22})


def test_a_param_stands_for_the_duration_that_the_level_gives():
    """A ramp in real time fills to a level. The next phase, which lasts as long, decays."""
    m = with_parameters({"length": 7.0, "level": 2.0})
    m.fill = fill = models.one_state(None, (0, 1), 0.0)
    fill.law = pyo.Constraint(fill.t, rule=lambda b, t: b.dc[t] == t * m.length)
    fill.feed.fix(0)
    rest = add_phase(m, "rest", {"c": 0.0}, lambda c: [-c])
    phases = [
        rc.Phase(fill.t, duration=m.length, until=fill.c[1] >= m.level, name="fill"),
        rc.Phase(rest.t, duration=m.length, carry=[(fill.c[0], 0.0)], name="rest"),
    ]
    process = rc.Process(
        m, phases, outputs={"end": rc.Final(rest.c)}, parameters={"level": m.level}
    )
    css = rc.solve_css(process, tolerance=1e-7, method="simultaneous")
    assert list(css.durations) == pytest.approx([2, 2])
    assert css.outputs["end"] == pytest.approx(2 * math.exp(-2))
    assert css.gains()["level"].to_numpy() == pytest.approx([0, 0.5], abs=1e-6)


def test_a_level_on_a_derivative_finds_a_peak():
    """An intermediate peaks at ln(k2 / k1) / (k2 - k1)."""
    m = with_parameters({})
    b = add_phase(m, "react", {"A": 1.0, "B": 0.0}, lambda A, B: [-A, A - 3 * B])
    phase = rc.Phase(b.t, until=b.d_B[1] <= 0, carry=[(b.A[0], 1.0), (b.B[0], 0.0)])
    css = rc.solve_css(rc.Process(m, phase), tolerance=1e-7)
    assert css.durations.iloc[0] == pytest.approx(math.log(3) / 2, rel=1e-6)


def test_error_estimates_hold_for_durations():
    with pytest.warns(rc.ResultWarning, match="on_duration"):
        css = rc.solve_css(build("thermostat", elements=2, points=1))
    assert css.error_estimates["on_duration"] == pytest.approx(
        css.durations["on"] - on_time(), rel=0.3
    )


def test_a_design_for_the_most_product_per_hour():
    """Refill to 1, react to the level x, and lose an hour: (1 - x) / (1 - ln x) is largest at
    1 / x = 2 - ln x."""
    m = with_parameters({"level": 0.6})
    react = add_phase(m, "react", {"c": 1.0}, lambda c: [-c])
    refill = add_phase(m, "refill", {"c": 1.0}, lambda c: [0 * c])
    phases = [
        rc.Phase(react.t, until=react.c[1] <= m.level),
        rc.Phase(refill.t, carry=[(react.c[0], 1.0)]),
    ]
    outputs = {"rate": rc.Ratio(rc.Integral(react.c), rc.Duration())}
    process = rc.Process(m, phases, inputs={"level": rc.Input(m.level)}, outputs=outputs)
    for method in ("shooting", "simultaneous"):
        best = rc.optimize_css(
            process,
            maximize=lambda v: v["rate"],
            free=["level"],
            bounds={"level": (0.01, 0.9)},
            method=method,
        )
        x = best.inputs["level"]
        assert 1 / x == pytest.approx(2 - math.log(x), rel=1e-4)


def test_continuation_follows_a_duration():
    table = rc.continue_css(build("thermostat"), vary="Q", between=(4.2, 8)).table
    assert list(table["on_duration"]) == pytest.approx([on_time(Q) for Q in table["Q"]], rel=1e-5)
    assert table["Q"].min() == pytest.approx(4.2) and table["stable"].all()


def test_a_fit_to_recorded_durations():
    levels = [20.5, 21.0, 21.5, 22.0]
    data = pd.DataFrame({"T_hi": levels, "on_duration": [on_time(5.2, level) for level in levels]})
    fit = rc.fit_parameters(build("thermostat", inputs=["T_hi"]), data, estimate=["Q"], noise=1e-3)
    assert fit.parameters["Q"] == pytest.approx(5.2, rel=1e-6)


@pytest.mark.parametrize("name", ["thermostat_wall", "batch", "van_der_pol"])
def test_the_adaptive_plant_finds_the_same_events(name):
    process, expected = build(name), CASES[name]["expected"]
    start = dict(zip(process.states, expected["start"].values(), strict=True))
    outputs = rc.SimulatedPlant(
        process, start=start, integrator="adaptive", tolerance=1e-10
    ).advance({})
    period = sum(value for key, value in outputs.items() if key.endswith("_duration"))
    assert period == pytest.approx(expected["period"], rel=1e-7)


def test_a_controller_moves_a_level():
    process = build("thermostat_wall", inputs=["T_hi"])
    controller = rc.RepetitiveController(
        process, setpoints={"mean": 20.4}, bounds={"T_hi": (19.5, 24)}
    )
    events = {15: rc.Change(parameters={"Q": 5.5})}
    run = rc.run_closed_loop(
        process, controller, cycles=50, start=rc.solve_css(process), events=events
    )
    assert abs(run.errors["mean"].iloc[-1]) < 1e-3
    assert list(run.durations["on"]) == pytest.approx(list(run.outputs["on_duration"]))
    assert run.durations["on"].iloc[-1] > 1.2 * run.durations["on"][14]


def test_results_with_levels_are_saved_and_drawn(tmp_path):
    process = build("batch")
    css, run = rc.solve_css(process), rc.simulate(process, cycles=3)
    css.save(tmp_path / "css.json")
    run.save(tmp_path / "run.json")
    again = rc.load(tmp_path / "css.json", process)
    assert again.durations.equals(css.durations)
    assert again.gains().to_numpy() == pytest.approx(css.gains().to_numpy(), abs=1e-7)
    assert rc.load(tmp_path / "run.json").durations.equals(run.durations)
    assert css.plot().axes[-1].lines[0].get_xdata()[-1] <= css.durations.sum()
    assert "until react.S[1] <= (1 - conversion)*S_f" in str(process)


def test_files_of_earlier_releases_know_their_last_durations():
    durations = rc.load(models.DATA / "format_2/run.json").durations
    assert durations.iloc[-1, 0] == pytest.approx(2) and durations.iloc[:-1].isna().all(axis=None)


@pytest.mark.parametrize("guess", [0.5, 3, 13.3, 20, 100])
@pytest.mark.parametrize("start", [(2, 0), (0.01, 0), (-3, 4)])
def test_the_orbit_is_neither_a_multiple_of_the_period_nor_the_equilibrium(guess, start):
    css = rc.solve_css(build("van_der_pol", guess=guess, start=start))
    assert css.durations["orbit"] == pytest.approx(6.6632868593, rel=2e-4)


@pytest.mark.parametrize(("mu", "start"), [(1, (0, 0)), (-0.5, (0.5, 0)), (-5, (0.5, 0))])
def test_an_equilibrium_is_no_orbit(mu, start):
    with pytest.raises(rc.ConvergenceError, match="equilibrium|dies out"):
        rc.solve_css(build("van_der_pol", start=start), parameters={"mu": mu})


def test_a_state_that_does_not_oscillate_does_not_define_the_section():
    """The Hopf normal form has the period 2 pi and the multiplier exp(-4 pi)."""

    def rates(still, x, y):
        return [1 - still, x - y - x * (x**2 + y**2), x + y - y * (x**2 + y**2)]

    m = with_parameters({})
    b = add_phase(m, "orbit", {"still": 1.0, "x": 0.3, "y": 0.3}, rates)
    css = rc.solve_css(
        rc.Process(m, rc.Phase(b.t, autonomous=True, duration=5), outputs={"x": rc.Final(b.x)}),
        tolerance=1e-7,
    )
    assert css.durations.iloc[0] == pytest.approx(2 * math.pi)
    assert css.state.to_numpy() == pytest.approx([1, 1, 0], abs=1e-6)
    assert css.multipliers == pytest.approx(np.exp([-2 * math.pi, -4 * math.pi]), abs=1e-6)


def test_a_steady_state_to_a_specification():
    process = build("thermostat")
    wanted = {"on_duration": on_time(5.0, 22.0), "off_duration": off_time(22.0)}
    css = rc.solve_css(
        process,
        free=["Q", "T_hi"],
        subject_to=lambda v: [v[k] == target for k, target in wanted.items()],
    )
    assert type(css) is rc.CSS
    assert list(css.parameters[["Q", "T_hi"]]) == pytest.approx([5, 22], rel=1e-6)


def test_a_specification_that_is_wrong_says_why():
    tank = models.linear_tank(blocks=1)
    css = rc.solve_css(tank, free=["feed"], subject_to=lambda v: v["mean"] == 3, tolerance=1e-8)
    assert css.inputs["feed"] == pytest.approx(3, rel=1e-7)
    with pytest.raises(rc.ModelError, match="has 1 for 2"):
        rc.solve_css(tank, free=["feed", "k"], subject_to=lambda v: v["mean"] == 3)
    with pytest.raises(rc.InfeasibleError, match="mean == 5.*bounds of feed"):
        rc.solve_css(tank, free=["feed"], subject_to=lambda v: v["mean"] == 5)
    with pytest.warns(rc.ResultWarning, match="does not determine feed, k"):
        rc.solve_css(tank, free=["feed", "k"], subject_to=lambda v: [v["mean"] == 2, v["end"] == 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda m: {"until": m.c[2] == 1}, "must be an inequality"),
        (lambda m: {"until": True}, "must be an inequality"),
        (lambda m: {"until": m.c[0] >= 1}, "last time point"),
        (lambda m: {"longest": 3}, "longest needs until"),
        (lambda m: {"until": m.c[2] >= 1, "duration": 0}, "first guess"),
        (lambda m: {"until": m.k >= 3, "duration": m.k}, "longest="),
        (lambda m: {"autonomous": True, "carry": [(m.c[0], 0)]}, "whole cycle"),
    ],
)
def test_endings_that_make_no_sense_are_refused(options, message):
    m = models.one_state(lambda m, t: 2 - m.c[t])
    with pytest.raises(rc.ModelError, match=message):
        rc.Process(m, rc.Phase(m.t, **options(m)))


def test_what_needs_the_duration_in_advance_is_refused():
    m = models.one_state(lambda m, t: 2 + pyo.sin(t) - m.c[t])
    with pytest.raises(rc.ModelError, match="Count the time with a state"):
        rc.Process(m, rc.Phase(m.t, until=m.c[2] >= 1))
    m = models.one_state(models.linear)
    with pytest.raises(rc.ModelError, match="feed has blocks"):
        rc.Process(m, rc.Phase(m.t, until=m.c[2] >= 1), inputs={"feed": rc.Input(m.feed, blocks=2)})
    m = with_parameters({"length": 1.0})
    early = add_phase(m, "early", {"c": 0.0}, lambda c: [-m.length * c])
    late = add_phase(m, "late", {"c": 0.0}, lambda c: [2 - c])
    with pytest.raises(rc.ModelError, match="only found later"):
        rc.Process(
            m, [rc.Phase(early.t), rc.Phase(late.t, until=late.c[1] >= 1, duration=m.length)]
        )
    with pytest.raises(rc.ModelError, match="known length"):
        rc.RepetitiveController(
            build("thermostat", inputs=["Q"]), setpoints={"mean": 20}, in_cycle=True
        )
