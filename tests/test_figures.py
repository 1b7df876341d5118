"""Every figure has named axes, takes axes from its caller, and needs no screen."""

import io

import pytest
from matplotlib.figure import Figure

import pyomo_rc as rc
from flowsheets import catofin, reverse_flow, smb
from tests.support import models


@pytest.fixture(scope="module")
def drawings(smb_model, reactor, tank):
    css = rc.solve_css(smb_model)
    branch = rc.continue_css(models.bistable(), vary="bias", between=(-1, 1))
    front = rc.sweep(lambda k: rc.solve_css(tank, parameters={"k": k}), {"k": [1, 2]}, workers=1)
    return {
        "ring": lambda **ax: smb.plot_ring(css, **ax),
        "triangle": lambda **ax: smb.plot_triangle({"nominal": css}, **ax),
        "map": lambda **ax: css.plot_profile("fs.column[4].c[0]", **ax),
        "multipliers": css.plot_multipliers,
        "branch": branch.plot,
        "pareto": lambda **ax: rc.plot_pareto(front, "k", "mean", **ax),
        "bed": lambda **ax: reverse_flow.plot_bed(rc.solve_css(reactor), **ax),
    }


@pytest.mark.parametrize(
    "name", ["ring", "triangle", "map", "multipliers", "branch", "pareto", "bed"]
)
def test_a_figure_takes_given_axes_or_labels_new_ones(drawings, name):
    given = Figure()
    assert drawings[name](ax=given.subplots()) is given
    figure = drawings[name]()
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_xlabel() and figure.axes[0].get_ylabel()


def test_a_closed_loop_shows_set_points_limits_and_units(smb_model):
    controller = smb.controller(
        smb_model, bounds={"Q_II": (1.49, 1.51)}, setpoints={"extract_purity": 0.92}
    )
    run = rc.run_closed_loop(smb_model, controller, cycles=3, start=rc.solve_css(smb_model))
    purity, _, flow = run.plot().axes
    assert "set point" in purity.get_legend_handles_labels()[1]
    assert "limit" in flow.get_legend_handles_labels()[1] and "cm³/min" in flow.get_ylabel()


@pytest.mark.filterwarnings("ignore:.*depends on the grid. T_rg")
def test_a_steady_state_draws_its_states(bed):
    labels = [ax.get_ylabel() for ax in rc.solve_css(bed).plot().axes]
    assert {"dh.bed.T\n(°C)", "rg.bed.coke\n(kmol/m³)"} <= set(labels)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The denominator", "ignore:The run depends on the grid. c_out")
@pytest.mark.parametrize(
    ("plant", "name", "cell", "expected", "tolerance"),
    [
        (smb, "kim_blocking", "extract_purity", 0.9, 2e-3),
        (smb, "yun_open_loop", "raffinate_purity", 0.81, 5e-3),
        (catofin, "overview_setpoint", "T_bed_1", 636.08 + 8, 0.2),
        (reverse_flow, "open_loop", "Ts_peak", 502.36, 0.3),
    ],
)
def test_scenarios_reach_the_published_or_reference_value(plant, name, cell, expected, tolerance):
    outcome = plant.scenario(name)
    outcome.figure.savefig(io.BytesIO())
    assert outcome.summary[cell].iloc[-1] == pytest.approx(expected, abs=tolerance)
