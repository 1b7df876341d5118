"""The catalytic reverse-flow reactor: four monoliths around a heated centre."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.network import Arc

import pyomo_rc as rc
from flowsheets.reverse_flow.units import Centre, Monolith
from flowsheets.units import (
    NOT_NEGATIVE,
    add_parameters,
    checked,
    flowsheet,
    has_default_grid,
    scaled_count,
    split_edges,
    with_defaults,
    without_collector,
)

_POSITIVE = {
    "flow": (100 / 3600, "m³/s"),
    "T_in": (293.15, "K"),
    "t_half": (10.0, "s"),
    "L_inert": (0.30, "m"),
    "L_cat": (0.15, "m"),
    "area": (0.02, "m²"),
    "a_v": (1860.0, "m²/m³"),
    "rho_s": (1700.0, "kg/m³"),
    "cp_s": (900.0, "J/(kg K)"),
    "rho_g": (1.204, "kg/m³"),
    "cp_g": (1030.0, "J/(kg K)"),
    "h": (66.0, "W/(m² K)"),
    "k_d": (0.021, "m/s"),
    "T_ref": (500.0, "K"),
}
_NOT_NEGATIVE = {
    "c_in": (2e-3, "mol/m³"),
    "lambda_s": (1.5, "W/(m K)"),
    "heat_of_reaction": (4.376e6, "J/mol"),
    "E_a": (6.0e4, "J/mol"),
    "k_ref": (3.7e-3, "m/s"),
}
_FRACTIONS = {"porosity": (0.70, ""), "beta": (0.0, "")}
_PHYSICAL = _POSITIVE | _NOT_NEGATIVE | _FRACTIONS
DEFAULTS: Mapping[str, Any] = {
    "P": 520.0,
    "alpha": 0.95,
    **{name: value for name, (value, _) in _PHYSICAL.items()},
    "initial_temperature": 560.0,
    "scheme": None,
    "resolution": 1,
}
_TEMPERATURE: Mapping[str, Any] = {"units": "K", "bounds": (200.0, 1800.0)}
"""Assumed: the coldest feed, and a monolith that has melted."""
MONOLITHS = ("inert_in", "catalyst_in", "catalyst_out", "inert_out")
# Touching monoliths are joined by a conductance that is this many times lambda_s per metre. It
# keeps the units apart and the model of index 1, and leaves a step of about 1 mK.
_CONTACT = 1e6
_CATALYST_EDGES = (0.0, 0.15, 0.7, 1.0)
"""From the inert side, where the reaction starts abruptly, to the heater's thin layer."""
_INERT_EDGES = (0.0, 0.8, 1.0)


@without_collector
def build(**parameters: Any) -> rc.Process:
    """A reactor after Dufour and Touré (2004), in SI, with assumed and fitted parameters.

    A cycle is one half cycle: the gas always flows towards z = 1, and the bed is mirrored after.

    Keywords:
        P, alpha: The inputs: heater power, and the share of the flow that enters at the inlet.
        c_in: The pollutant in the feed.
        initial_temperature: Of the catalyst at the start; the inert monoliths fall linearly to
            `T_in`. It selects among the cyclic steady states.
        scheme: `SpectralElements` for each upstream monolith; the downstream ones are mirrored.
        resolution: Multiplies the time elements, and the default scheme's axial elements.

    The other physical parameters are keywords too: see `build().parameters` and `.units`.
    """
    given = with_defaults(DEFAULTS, parameters)
    m = pyo.ConcreteModel("Reverse-flow reactor")
    fs = m.fs = flowsheet(1.0)
    declared: dict[str, Any] = {}
    groups = (
        (_POSITIVE, pyo.PositiveReals),
        (_NOT_NEGATIVE, pyo.NonNegativeReals),
        (_FRACTIONS, pyo.PercentFraction),
    )
    for names, domain in groups:
        declared |= add_parameters(fs, {name: given[name] for name in names}, domain)
    fs.P, fs.alpha = pyo.Var(fs.time, bounds=(0, 3000)), pyo.Var(fs.time, bounds=(0.01, 1))
    beds = _add_monoliths(fs, given)
    _connect(fs, beds)
    _set_trapezoid(fs, beds, float(checked("initial_temperature", given["initial_temperature"])))
    mirror = [
        (bed.Ts[0, z], other.Ts[1, x])
        for bed, other in zip(beds, reversed(beds), strict=True)
        for z, x in zip(bed.z, reversed(other.z), strict=True)
    ]
    elements = scaled_count(2, given["resolution"])
    return rc.Process(
        m,
        rc.Phase(
            fs.time,
            elements=elements,
            duration=fs.t_half,
            carry=mirror,
            name="half cycle",
            adapt=has_default_grid(parameters),
        ),
        inputs={
            "P": rc.Input(fs.P, value=given["P"], units="W"),
            "alpha": rc.Input(fs.alpha, value=given["alpha"]),
        },
        outputs=_add_outputs(fs, beds),
        parameters=declared,
        units={name: unit for name, (_, unit) in _PHYSICAL.items()}
        | {"time": "s", "Ts": "K", "Tg": "K", "c": "mol/m³"},
        refine=lambda: build(**parameters),
    )


def _add_monoliths(fs: Any, given: Mapping[str, Any]) -> list[Any]:
    own = given["scheme"]
    if own is not None and not isinstance(own, rc.SpectralElements):
        raise rc.ModelError("scheme must be SpectralElements, whose points can be mirrored.")
    beds = []
    for name in MONOLITHS:
        catalytic = name.startswith("catalyst")
        edges = split_edges(_CATALYST_EDGES if catalytic else _INERT_EDGES, given["resolution"])
        scheme = own or rc.SpectralElements(edges, 6)
        if name.endswith("out") and not isinstance(scheme.elements, int):
            scheme = rc.SpectralElements(
                [1 - edge for edge in reversed(scheme.elements)], scheme.degree
            )
        length = fs.L_cat if catalytic else fs.L_inert
        beds.append(Monolith(properties=fs, length=length, grid=scheme.grid(), catalytic=catalytic))
        fs.add_component(name, beds[-1])
    return beds


def _connect(fs: Any, beds: list[Any]) -> None:
    centre = fs.centre = Centre(properties=fs)
    path = [*beds[:2], centre, *beds[2:]]
    fs.stream = Arc(
        range(4), rule=lambda _, k: {"source": path[k].outlet, "destination": path[k + 1].inlet}
    )

    @fs.Constraint(fs.time, range(7))
    def supply(b: Any, t: float, k: int) -> Any:
        return [
            beds[0].flow_in[t] == b.alpha[t] * b.flow,
            beds[0].T_in[t] == b.T_in,
            beds[0].c_in[t] == b.c_in,
            centre.flow_side[t] == (1 - b.alpha[t]) * b.flow,
            centre.T_side[t] == b.T_in,
            centre.c_side[t] == b.beta * b.c_in,
            centre.power[t] == b.P[t],
        ][k]

    @fs.Constraint(fs.time, [0, 2], range(2))
    def contact(b: Any, t: float, first: int, face: int) -> Any:
        before, after = beds[first : first + 2]
        heat = _CONTACT * b.lambda_s * (before.Ts[t, 1] - after.Ts[t, 0])
        return after.face_heat[t, 0] == heat if face else before.face_heat[t, 1] == -heat

    for k, bed in enumerate(beds):  # the two ends, and both faces of the centre
        bed.face_heat[:, k % 2].fix(0.0)


def _set_trapezoid(fs: Any, beds: list[Any], top: float) -> None:
    if top <= 0:
        raise rc.ModelError(f"initial_temperature must be above 0 K, not {top}.")
    for k, bed in enumerate(beds):
        for t, z in bed.Ts:
            height = (z, 1, 1, 1 - z)[k]
            bed.Ts[t, z] = bed.Tg[t, z] = fs.T_in.value + height * (top - fs.T_in.value)


def _add_outputs(fs: Any, beds: list[Any]) -> dict[str, Any]:
    points = [(k, z) for k, bed in enumerate(beds) for z in bed.z]
    fs.solid = pyo.Expression(fs.time, points, rule=lambda _, t, k, z: beds[k].Ts[t, z])
    probes = [(1, 0), (1, 1), (2, 0), (2, 1)]
    fs.probe = pyo.Expression(fs.time, probes, rule=lambda _, t, k, z: beds[k].Ts[t, z])
    return {
        "c_out_mean": rc.Mean(beds[-1].c_out, units="mol/m³", bounds=NOT_NEGATIVE),
        "T_out_mean": rc.Mean(beds[-1].T_out, **_TEMPERATURE),
        "Ts_cat_inlet_peak": rc.Peak(beds[1].Ts[:, 0], **_TEMPERATURE),
        "Ts_peak": rc.Peak(fs.solid, **_TEMPERATURE),
        "Ts_probes": rc.Final(fs.probe, **_TEMPERATURE),
    }
