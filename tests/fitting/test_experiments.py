"""Fits to several experiments and to curves, against closed forms and SciPy."""

import threading

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import curve_fit

import pyomo_rc as rc
from pyomo_rc.dynamics.stepping import Stepper
from tests.benchmarks import experiments as breakthrough

TIMES = np.array([0.0, 0.13, 0.9, 2.2, 2.2, 5.0, 6.7, 11.4])


def decay(**phase):
    """da/dt = feed - k a from a0, in cycles of 5."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 5))
    m.k, m.a0, m.unused = (pyo.Param(initialize=v, mutable=True) for v in (0.5, 1.0, 1.0))
    m.a, m.rate, m.feed = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, initialize=0.0)
    m.da = DerivativeVar(m.a, wrt=m.t)
    m.kinetics = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == m.k * m.a[t])
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == m.feed[t] - m.rate[t])
    m.charge = pyo.Constraint(expr=m.a[0] == m.a0)
    m.both = pyo.Expression(m.t, [0, 1], rule=lambda m, t, i: (1 + i) * m.a[t])
    outputs = {
        "left": rc.Final(m.a),
        "mean": rc.Mean(m.a),
        "top": rc.Peak(m.a),
        "series": rc.Sampled(m.a, 3),
        "rate": rc.Mean(m.rate),
        "both": rc.Final(m.both),
        "highest": rc.Peak(m.both),
        "used": rc.Integral(m.rate),
    }
    return rc.Process(
        m,
        rc.Phase(m.t, **phase),
        inputs={"feed": rc.Input(m.feed)},
        outputs=outputs,
        parameters={"k": m.k, "a0": m.a0, "unused": m.unused},
        units={"time": "h"},
    )


@pytest.fixture(scope="module")
def batch():
    return decay()


@pytest.fixture(scope="module")
def column():
    return breakthrough.column()


def left(times=TIMES, a0=1.0, k=0.3):
    """What is left of the charge a0, in closed form."""
    return pd.Series(a0 * np.exp(-k * times), times)


def fit_k(process, *experiments, **options):
    return rc.fit_parameters(process, list(experiments), estimate=["k"], **options)


def assert_like_scipy(fit, formula, times, values, guess, noise):
    """Compare with SciPy's fit of a closed form. The standard errors test the sensitivities."""
    best, covariance = curve_fit(formula, times, values, guess, np.full(len(values), noise), True)
    assert fit.intervals["value"].to_numpy() == pytest.approx(best, rel=2e-4)
    errors = np.sqrt(np.diag(covariance))
    assert fit.intervals["standard_error"].to_numpy() == pytest.approx(errors, rel=2e-3)


@pytest.mark.parametrize(
    "name, factor",
    [("left", 1), ("mean", 1), ("top", 1), ("series", 1), ("both[1]", 2), ("rate", None)],
)
def test_a_curve_is_the_signal_beneath_its_output_over_several_cycles(batch, name, factor):
    def formula(t, k):
        return (factor or k) * np.exp(-k * t)

    curve = pd.Series(formula(TIMES, 0.3), TIMES)
    fit = fit_k(batch, rc.Experiment(curves={name: curve[::-1]}), noise=0.01)
    assert_like_scipy(fit, formula, TIMES, curve, [0.5], 0.01)
    assert fit.residuals.loc["experiment 0", name].index.tolist() == TIMES.tolist()


def test_local_parameters_are_fitted_to_each_experiment(batch):
    random, count = np.random.default_rng(1), len(TIMES)
    curves = [left(a0=a0) + random.normal(0, 0.01, count) for a0 in (2.0, 0.5)]
    runs = [
        rc.Experiment(curves=c.to_frame("left"), name=n) for c, n in zip(curves, "AB", strict=True)
    ]
    fit = fit_k(batch, *runs, local=["a0"], noise=0.02)

    def formula(t, k, first, second):
        return np.repeat([first, second], count) * np.exp(-k * t)

    assert_like_scipy(fit, formula, np.tile(TIMES, 2), pd.concat(curves), [0.5, 1, 1], 0.02)
    assert list(fit.intervals.index) == ["k", "a0 (A)", "a0 (B)"]
    assert list(fit.parameters.index) == list(fit.draw(1)[0]) == ["k"]
    k, _, second = fit.intervals["value"]
    expected = (curves[1] - left(a0=second, k=k)).to_numpy()
    assert fit.residuals.loc["B", "left"].to_numpy() == pytest.approx(expected, abs=2e-4)


def test_each_experiment_has_its_own_cycles_curves_settings_and_start(batch):
    fed = np.where(TIMES < 5, 0, 2 * (1 - np.exp(-0.3 * (TIMES - 5))))  # 0.6 from cycle 1 on
    ends = left(np.array([5.0, 10.0])).to_numpy() + [0, 2 * (1 - np.exp(-1.5))]
    runs = [
        rc.Experiment(pd.DataFrame({"left": [3.0]}), inputs={"feed": 0.9}, name="steady"),
        rc.Experiment(curves={"left": left(a0=2.0)}, parameters={"a0": 2.0}, name="charged"),
        rc.Experiment(curves={"left": left(a0=4.0)}, start={"a": 4.0}, name="started"),
        rc.Experiment(curves={"left": 1 + 0 * left(), "feed": 0.3 + 0 * left()}, name="held"),
        rc.Experiment(
            pd.DataFrame({"feed": [0, 0.6], "left": ends}),
            curves={"mean": left() + fed, "rate": 0.3 * left(np.array([0.4, 3.3]))},
            name="stepped",
        ),
    ]
    fit = fit_k(batch, *runs, noise=1e-3)
    assert fit.parameters["k"] == pytest.approx(0.3, rel=1e-4)
    assert fit.residuals.abs().max().max() < 5e-4
    assert fit.residuals.count().to_dict() == {"left": 27, "mean": 8, "rate": 2}
    assert fit.residuals.index.names == ["experiment", "cycle", "time"]
    axes = fit.plot(["left"]).axes
    assert [ax.get_xlabel() for ax in axes] == ["cycle", "time (h)"]
    assert [text.get_text() for text in axes[1].get_legend().texts] == [
        "charged",
        "started",
        "held",
    ]
    times, values = axes[1].lines[1].get_data()
    assert len(times) > 100 and values == pytest.approx(2 * np.exp(-0.3 * times), abs=5e-4)


def two_phases(ends_on_level):
    """x rises at the rate r up to 2, or for the time T. It then decays for a time of 1."""
    m = pyo.ConcreteModel()
    m.r, m.T = pyo.Param(initialize=0.9, mutable=True), pyo.Param(initialize=1.4, mutable=True)
    m.up, m.down = pyo.Block(), pyo.Block()
    for b in (m.up, m.down):
        b.t = ContinuousSet(bounds=(0, 1))
        b.x = pyo.Var(b.t, initialize=0.0)
        b.dx = DerivativeVar(b.x, wrt=b.t)
    m.up.rise = pyo.Constraint(m.up.t, rule=lambda b, t: b.dx[t] == b.model().r)
    m.down.fall = pyo.Constraint(m.down.t, rule=lambda b, t: b.dx[t] == -b.x[t])
    ending = {"until": m.up.x[1] >= 2} if ends_on_level else {"duration": m.T}
    return rc.Process(
        m,
        [rc.Phase(m.up.t, name="up", **ending), rc.Phase(m.down.t, name="down")],
        outputs={"x": rc.Peak([m.up.x, m.down.x]), "late": rc.Final(m.down.x)},
        parameters={"r": m.r} | ({} if ends_on_level else {"T": m.T}),
    )


@pytest.mark.parametrize("name, truth", [("r", 1.0), ("T", 1.5)])
def test_samples_keep_their_times_when_a_phase_changes_its_length(name, truth):
    def formula(t, p):
        r, T = (p, 2 / p) if name == "r" else (0.9, p)
        again = r * T * np.exp(-1) + r * (t - T - 1)
        return np.select([t < T, t < T + 1], [r * t, r * T * np.exp(T - t)], again)

    times, process = np.array([0.5, 2.3, 2.35, 2.8, 3.5, 3.8]), two_phases(name == "r")
    curve = pd.Series(formula(times, truth), times)
    fit = rc.fit_parameters(process, rc.Experiment(curves={"x": curve}), estimate=name, noise=0.01)
    assert_like_scipy(fit, formula, times, curve, [0.98 * truth], 0.01)
    with pytest.raises(rc.DataError, match="late has a sample at 0.5, in a phase without"):
        rc.fit_parameters(process, rc.Experiment(curves={"late": curve}), estimate=name)


def test_the_grid_is_checked_at_the_samples_of_every_experiment():
    """The fast decay is over long before the end, so the output itself is right on any grid."""
    early = np.linspace(0.02, 0.4, 9)
    rest = rc.Experiment(curves={"left": 1 + 0 * left(early)}, inputs={"feed": 8.0})
    runs = (
        rest,
        rc.Experiment(
            curves={"left": 1 + left(early, k=8.0)}, inputs={"feed": 8.0}, start={"a": 2.0}
        ),
    )
    options = {"parameters": {"k": 6.0}, "noise": 0.05}
    with pytest.warns(rc.ResultWarning, match="depends on the grid: left is off"):
        fit_k(decay(elements=10), *runs, **options)
    assert fit_k(decay(), *runs, **options).residuals.abs().max().max() < 2e-4
    exact = fit_k(decay(elements=10), *runs, tolerance=1e-7, **options)
    assert exact.parameters["k"] == pytest.approx(8.0, rel=1e-6)


def test_the_grid_in_space_is_checked_at_the_samples():
    def pipe():
        m, grid = pyo.ConcreteModel(), rc.FiniteVolumes(cells=8).grid()
        m.t, m.v = ContinuousSet(bounds=(0, 8)), pyo.Param(initialize=1.1, mutable=True)
        m.c = pyo.Var(m.t, grid.points, initialize=0.0)
        m.dc = DerivativeVar(m.c, wrt=m.t)

        def along(m, t):
            return grid.profile(lambda z: m.c[t, z], inlet=1.0, velocity=m.v, dispersion=0.02)

        m.flow = pyo.Constraint(
            m.t, grid.points, rule=lambda m, t, z: m.dc[t, z] == along(m, t).transport(z)
        )
        m.out = pyo.Expression(m.t, rule=lambda m, t: along(m, t).at(1.0))
        outputs, parameters = {"out": rc.Final(m.out)}, {"v": m.v}
        return rc.Process(m, rc.Phase(m.t), outputs=outputs, parameters=parameters, refine=pipe)

    front = rc.Experiment(curves={"out": pd.Series([0.15, 0.54, 0.85], [0.8, 1.0, 1.2])})
    with pytest.warns(rc.ResultWarning, match="out is off by .* in space"):
        rc.fit_parameters(pipe(), [front], estimate=["v"], noise=0.1)


def test_three_breakthrough_curves_give_the_isotherm_and_the_transfer_rate(column):
    runs = breakthrough.experiments(breakthrough.true_curves(), seed=0)
    fit = rc.fit_parameters(column, runs, estimate=list(breakthrough.TRUE))
    table, truth = fit.intervals, pd.Series(breakthrough.TRUE)
    assert np.all(np.abs(table["value"] - truth) < 3 * table["standard_error"])
    assert np.all(table["standard_error"] < 0.03 * truth)
    assert fit.residuals["outlet"].std() == pytest.approx(breakthrough.NOISE, rel=0.2)


def test_workers_step_at_the_same_time_and_give_the_serial_result(column, monkeypatch):
    runs = breakthrough.experiments(breakthrough.true_curves(), seed=1)
    options = {"estimate": list(breakthrough.TRUE), "local": ["transfer"]}
    serial = rc.fit_parameters(column, runs, **options)
    meeting, met, run = threading.Barrier(2, timeout=5), [], Stepper.run

    def waiting(*arguments):
        if len(met) < 2:  # each holds its map's lock here
            met.append(threading.get_ident())
            meeting.wait()
        return run(*arguments)

    monkeypatch.setattr(Stepper, "run", waiting)
    parallel = rc.fit_parameters(column, runs, workers=2, **options)
    assert len(set(met)) == 2
    pd.testing.assert_frame_equal(parallel.intervals, serial.intervals, rtol=1e-8)
    pd.testing.assert_frame_equal(parallel.residuals, serial.residuals, atol=1e-9)


def test_a_setting_that_cannot_have_its_effect_gives_a_warning(batch):
    charges = np.array([1.0, 2.0, 0.5])
    rows = pd.DataFrame({"a0": charges, "left": charges * np.exp(-1.5)})
    with pytest.warns(rc.ResultWarning, match="a0 differs between cycles.*Experiment"):
        rc.fit_parameters(batch, rows, estimate=["k"], start={})
    with pytest.warns(rc.ResultWarning, match="a0 differs between cycles"):
        rc.simulate(batch, schedule=rows[["a0"]])
    with pytest.warns(rc.ResultWarning, match="column unused has no effect"):
        rc.fit_parameters(batch, rows.rename(columns={"a0": "unused"}), estimate=["k"], start={})
    runs = [rc.Experiment(rows.iloc[[k]]) for k in range(3)]
    assert fit_k(batch, *runs, start={}).parameters["k"] == pytest.approx(0.3, rel=1e-4)
    for options in ({"inputs": {"feed": 0.1}}, {"start": {"a": 1.0}}):
        with pytest.warns(rc.ResultWarning, match="a0 has no effect in experiment 1, experiment 2"):
            fit_k(batch, *runs, noise=0.3, **options)


@pytest.mark.parametrize(
    "curves, message",
    [
        ({"lefft": left()}, "In run: Unknown curve 'lefft'. Did you mean 'left'"),
        ({"used": left()}, "no Final, Mean, Peak or Sampled"),
        ({"both": left()}, "a curve per entry"),
        ({"series[1]": left()}, "one instant"),
        ({"highest": left()}, "several signals"),
        ({"left": left(), "feed": left()}, "feed is set from outside"),
        ({"left": left(), "k": left()}, "to be fitted"),
        ({"feed": 0 * left()}, "no measurement"),
        ({"left": [1.0, 0.5]}, "pandas Series"),
        ({"left": left(TIMES - 1)}, "at the time -1"),
        ({"left": left(TIMES + 1.7e9)}, "over 100,000 cycles"),
        ({"left": np.nan * left()}, "no value"),
        ({"left": np.inf * left()}, "infinite"),
        ({"left": pd.Series(["a"], [1.0])}, "must hold numbers"),
        ({"left": pd.Series([1.0], pd.to_timedelta(["1h"]))}, "index of the curve"),
        (pd.concat([left(), left()], axis=1, keys=["left"] * 2), "same name"),
        (left(), "pandas Series"),
        ("curves.csv", "must be a dict"),
    ],
)
def test_bad_curves_are_refused(batch, curves, message):
    with pytest.raises(rc.DataError, match=message):
        fit_k(batch, rc.Experiment(curves=curves, name="run"))


def test_bad_arguments_are_refused(batch):
    good, table = rc.Experiment(curves={"left": left()}, name="A"), pd.DataFrame({"left": [1, 2]})
    with_k = rc.Experiment(curves={"left": left()}, parameters={"k": 0.2})
    for message, call in {
        "data, curves or both": rc.Experiment,
        "must be a text": lambda: rc.Experiment(table, name=3),
        "must hold Experiments": lambda: fit_k(batch, table),
        "are named A": lambda: fit_k(batch, good, good),
        "Name it in local": lambda: fit_k(batch, good, with_k),
        "local needs a list": lambda: rc.fit_parameters(batch, table, estimate="k", local="k"),
        "bounds go in estimate": lambda: fit_k(batch, good, local={"a0": (0, 1)}),
        "cannot have a delay": lambda: fit_k(batch, good, delays={"left": 1}),
        "workers": lambda: fit_k(batch, good, workers=0),
    }.items():
        with pytest.raises(rc.Error, match=message):
            call()
    with pytest.warns(rc.ResultWarning, match="row numbers"):
        fit_k(batch, rc.Experiment(curves=pd.DataFrame({"left": [1.0, 0.7, 0.5]})))
