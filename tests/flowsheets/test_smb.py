"""The simulated moving bed against independent references, and its designs."""

import numpy as np
import pytest

import pyomo_rc as rc
from flowsheets import smb
from tests.support.models import reference

CASES = reference("smb")
FLOWS = ["Q_I", "Q_II", "Q_F", "Q_D"]
QUICK = {"kim_nominal_danckwerts", "ldf_linear", "langmuir_equilibrium", "kim_nominal_dirichlet"}


def purities(css):
    return css.outputs[["extract_purity", "raffinate_purity"]].tolist()


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
@pytest.mark.filterwarnings("ignore:.*depends on the grid. extract_(concentration|recovery)")
def test_reference_cases(name):
    parameters, expected = CASES[name]["parameters"], CASES[name]["expected"]
    css = rc.solve_css(smb.build(**parameters, resolution=3 if name == "high_peclet" else 1))
    conserving = parameters["boundary"] == "danckwerts"
    assert purities(css) == pytest.approx(
        expected["purity_pooled"], abs=2e-4 if conserving else 1e-3
    )
    o = css.outputs
    leaving = sum(
        o[f"{port}_concentration"] * o[f"{port}_flow"] for port in ("extract", "raffinate")
    )
    ratio = leaving / (np.array(parameters["feed"]) * parameters["Q_F"])
    assert (ratio == pytest.approx(1, abs=1e-6)) == conserving


@pytest.mark.parametrize(
    ("purity", "key"), [("terminal", "purity_terminal"), ("sampled", "purity_10_samples")]
)
def test_the_other_purities(purity, key):
    case = CASES["ldf_linear"]
    css = rc.solve_css(smb.build(**case["parameters"], purity=purity))
    assert purities(css) == pytest.approx(case["expected"][key], abs=1e-3)


@pytest.mark.slow
def test_yuns_published_purities():
    css = rc.solve_css(smb.build(**CASES["yun_nominal_k5"]["parameters"], purity="sampled"))
    assert purities(css) == pytest.approx([0.58, 0.81], abs=5e-3)


def test_a_users_isotherm():
    def competitive(c):
        return [
            henry * c_i / (1 + 0.6 * c[0] + 0.2 * c[1])
            for henry, c_i in zip((3, 1), c, strict=True)
        ]

    css = rc.solve_css(smb.build(Q_I=7.0, Q_F=1.0, isotherm=competitive))
    assert purities(css) == pytest.approx(
        CASES["langmuir_equilibrium"]["expected"]["purity_pooled"], abs=2e-4
    )


def test_an_empty_port_warns():
    with pytest.warns(rc.ResultWarning, match="denominator of extract_purity vanishes"):
        rc.solve_css(smb.build(**CASES["kim_setpoint_dirichlet"]["parameters"], purity="terminal"))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"Q_D": 8.0}, r"Q_IV.* Q_I = 7.5, Q_D = 8"),
        ({"Q_II": 8.0}, "Q_E"),
        ({"Q_I": 60.0, "Q_D": 58.5, "max_flow": 50}, r"most_flow\[Q_I\]"),
        ({"henri": [3, 1]}, "henri"),
        ({"henry": [3, 2, 1]}, "henry must list"),
        ({"length": -1}, "length must be"),
    ],
)
def test_impossible_plants_are_refused(parameters, message):
    with pytest.raises(rc.ModelError, match=message):
        smb.build(**parameters)


def test_triangle_flows_separate_a_plant_with_little_dispersion():
    plant = smb.build(dispersion=0.05, resolution=3)
    assert smb.triangle_flows(plant, margin=0) == pytest.approx(
        {"Q_I": 3, "Q_II": 1.5, "Q_F": 1.5, "Q_D": 1.5}
    )
    css = rc.solve_css(plant, inputs=smb.triangle_flows(plant, margin=0.2))
    assert smb.flow_ratios(css) == pytest.approx([3.4, 1.4, 2.6, 0.6])
    assert min(purities(css)) > 0.999


@pytest.mark.slow
@pytest.mark.parametrize(
    ("blocks", "least", "most"), [(1, 0.98 * 0.3221, 1.02 * 0.3221), (5, 0.62, 1)]
)
def test_most_throughput_with_constant_flows_and_powerfeed(blocks, least, most):
    plant = smb.build(
        **CASES["four_column"]["parameters"], max_flow=10, blocks=dict.fromkeys(FLOWS, blocks)
    )
    best = rc.optimize_css(
        plant,
        maximize=lambda v: v["throughput"],
        subject_to=lambda v: [v["extract_purity"] >= 0.9, v["extract_recovery"] >= 0.8],
        free=[*FLOWS, "switch_time"],
        check_grid=False,
    )
    assert least <= best.objective <= most
    assert np.all(
        best.check_grid()["finer"][["extract_purity", "extract_recovery"]] >= [0.898, 0.798]
    )


@pytest.mark.slow
def test_shadow_prices_of_a_langmuir_design_match_finite_differences():
    plant = smb.build(**CASES["langmuir_equilibrium"]["parameters"])

    def design(purity):
        return rc.optimize_css(
            plant,
            maximize=lambda v: v["throughput"],
            subject_to=lambda v: {
                "extract": v["extract_purity"] >= purity,
                "raffinate": v["raffinate_purity"] >= 0.9,
            },
            free=FLOWS[:3],
            check_grid=False,
        )

    lower, upper = design(0.949), design(0.951)
    price = (lower.shadow_prices["extract"] + upper.shadow_prices["extract"]) / 2
    assert price == pytest.approx((upper.objective - lower.objective) / 0.002, rel=5e-3)


@pytest.mark.parametrize(
    "isotherm", [smb.Linear([3]), smb.Linear([1, 2, 3]), lambda c: [3 * c[0]], lambda c: 3 * c[0]]
)
def test_an_isotherm_must_cover_each_component(isotherm):
    with pytest.raises(rc.ModelError, match="must give a list of 2"):
        smb.build(isotherm=isotherm)


def test_a_subclass_of_the_linear_isotherm_keeps_its_own_law():
    class Doubled(smb.Linear):
        def __call__(self, c):
            return [2 * loading for loading in super().__call__(c)]

    doubled, plain = (
        purities(rc.solve_css(smb.build(isotherm=isotherm), check_grid=False))
        for isotherm in (Doubled([1.5, 0.5]), smb.Linear([3.0, 1.0]))
    )
    assert doubled == pytest.approx(plain, abs=1e-8)
