"""`build`, which joins four monoliths around a heated centre into a reverse-flow reactor.

The gas passes inert, catalyst, centre, catalyst and inert. Instead of reversing the flow, each half
cycle ends by mirroring the solid's temperature: Ts(z) <- Ts(L - z).
"""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.network import Arc

import pyomo_rc as rc
from flowsheets.reverse_flow.units import Centre, Monolith
from flowsheets.units import (
    NOT_NEGATIVE,
    Output,
    OutputOptions,
    add_parameters,
    dynamic_flowsheet,
    finite_array,
    has_default_grid,
    pause_garbage_collection,
    scaled_count,
    split_edges,
    with_defaults,
)

# The physical parameters by their domain, each with its default and its unit.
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
_TEMPERATURE: OutputOptions = {"units": "K", "bounds": (200.0, 1800.0)}
"""The bounds are assumed: the coldest feed, and a monolith that has melted."""
MONOLITHS = ("inert_in", "catalyst_in", "catalyst_out", "inert_out")
_CONTACT = 1e6
"""In 1/m. Touching monoliths are joined by a conductance of this times lambda_s. Equal
temperatures would raise the model's index to 2. This leaves a step of about 1 mK instead."""
_CATALYST_EDGES = (0.0, 0.15, 0.7, 1.0)
"""The axial elements of the upstream catalyst. They are short at its inert side, where the
reaction starts abruptly, and at the heater, which warms a thin layer."""
_INERT_EDGES = (0.0, 0.8, 1.0)
_DEGREE = 6
"""That of the polynomial on each axial element."""


@pause_garbage_collection
def build(**parameters: Any) -> rc.Process:
    """Build a reactor after Dufour and Touré (2004), with assumed and fitted parameters.

    A cycle of the process is one half cycle: the gas always flows the same way, and the bed is
    mirrored after it.

    Args:
        **parameters: Any of the keywords below, which are shown with their defaults.

    Keywords of the inputs:
        P=520: The heater's power, in W, from 0 to 3000.
        alpha=0.95: The fraction of the flow that enters at the inlet. The rest cools the centre.

    Keywords of the operation:
        flow=100/3600: The total gas flow, in m³/s.
        T_in=293.15: The temperature of the feed and of the side stream, in K.
        c_in=2e-3: The pollutant in the feed, in mol/m³.
        beta=0: The side stream's concentration over the feed's. With 0 it is clean air.
        t_half=10: The time between two reversals, in s.

    Keywords of the monoliths and the gas:
        L_inert=0.3, L_cat=0.15: The length of each inert and each catalytic monolith, in m.
        area=0.02: The cross section, in m².
        porosity=0.7: The open fraction of it.
        a_v=1860: The channels' surface per volume of bed, in m²/m³.
        rho_s=1700, rho_g=1.204: The densities of solid and gas, in kg/m³.
        cp_s=900, cp_g=1030: Their heat capacities, in J/(kg K).
        lambda_s=1.5: The solid's conductivity, in W/(m K).
        h=66: The heat transfer coefficient, in W/(m² K).
        k_d=0.021: The mass transfer coefficient, in m/s.

    Keywords of the reaction:
        k_ref=3.7e-3, T_ref=500: The rate constant in m/s, and the temperature in K that it is for.
        E_a=6e4: The activation energy, in J/mol.
        heat_of_reaction=4.376e6: The heat that it releases, in J/mol.

    Keywords of the numerics:
        initial_temperature=560: That of the catalyst at the start, in K; the inert monoliths fall
            linearly to `T_in`. It selects among the cyclic steady states.
        scheme=None: `SpectralElements` for each upstream monolith; the downstream ones are
            mirrored. By default each has two or three graded elements of degree 6.
        resolution=1: A factor on the time elements, and on the default scheme's axial elements.

    Returns:
        The process. Its outputs are the outlet's means `c_out_mean` and `T_out_mean`, the solid's
        highest temperatures `Ts_cat_inlet_peak` and `Ts_peak`, and the final `Ts_probes`.

    Raises:
        ModelError: If a keyword is unknown or out of range.
    """
    values = with_defaults(DEFAULTS, parameters)
    m = pyo.ConcreteModel("Reverse-flow reactor")
    fs = m.fs = dynamic_flowsheet()
    params: dict[str, Any] = {}
    groups = (
        (_POSITIVE, pyo.PositiveReals),
        (_NOT_NEGATIVE, pyo.NonNegativeReals),
        (_FRACTIONS, pyo.PercentFraction),
    )
    for names, domain in groups:
        params |= add_parameters(fs, {name: values[name] for name in names}, domain)
    fs.P = pyo.Var(fs.time, bounds=(0, 3000))
    fs.alpha = pyo.Var(fs.time, bounds=(0.01, 1))
    monoliths = _add_monoliths(fs, values)
    _connect(fs, monoliths)
    _set_initial_temperatures(
        fs, monoliths, float(finite_array("initial_temperature", values["initial_temperature"]))
    )
    mirror = [
        (monolith.Ts[0, z], opposite.Ts[1, mirrored_z])
        for monolith, opposite in zip(monoliths, reversed(monoliths), strict=True)
        for z, mirrored_z in zip(monolith.z, reversed(opposite.z), strict=True)
    ]
    elements = scaled_count(2, values["resolution"])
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
            "P": rc.Input(fs.P, value=values["P"], units="W"),
            "alpha": rc.Input(fs.alpha, value=values["alpha"]),
        },
        outputs=_add_outputs(fs, monoliths),
        parameters=params,
        units={name: unit for name, (_, unit) in _PHYSICAL.items()}
        | {"time": "s", "Ts": "K", "Tg": "K", "c": "mol/m³"},
        refine=lambda: build(**parameters),
    )


def _add_monoliths(fs: Any, values: Mapping[str, Any]) -> list[Any]:
    """Add the four monoliths. The downstream two get the mirror images of the upstream grids."""
    chosen_scheme = values["scheme"]
    if chosen_scheme is not None and not isinstance(chosen_scheme, rc.SpectralElements):
        raise rc.ModelError("scheme must be SpectralElements, whose points can be mirrored.")
    monoliths = []
    for name in MONOLITHS:
        catalytic = name.startswith("catalyst")
        edges = split_edges(_CATALYST_EDGES if catalytic else _INERT_EDGES, values["resolution"])
        scheme = chosen_scheme or rc.SpectralElements(edges, _DEGREE)
        if name.endswith("out") and not isinstance(scheme.elements, int):
            scheme = rc.SpectralElements(
                [1 - edge for edge in reversed(scheme.elements)], scheme.degree
            )
        length = fs.L_cat if catalytic else fs.L_inert
        monoliths.append(
            Monolith(properties=fs, length=length, grid=scheme.grid(), catalytic=catalytic)
        )
        fs.add_component(name, monoliths[-1])
    return monoliths


def _connect(fs: Any, monoliths: list[Any]) -> None:
    """Add the centre, the gas's path and its supplies, and the conduction between monoliths."""
    centre = fs.centre = Centre(properties=fs)
    path = [*monoliths[:2], centre, *monoliths[2:]]
    fs.stream = Arc(
        range(4), rule=lambda _, k: {"source": path[k].outlet, "destination": path[k + 1].inlet}
    )

    @fs.Constraint(fs.time, range(7))
    def supply(b: Any, t: float, k: int) -> Any:
        return [
            monoliths[0].flow_in[t] == b.alpha[t] * b.flow,
            monoliths[0].T_in[t] == b.T_in,
            monoliths[0].c_in[t] == b.c_in,
            centre.flow_side[t] == (1 - b.alpha[t]) * b.flow,
            centre.T_side[t] == b.T_in,
            centre.c_side[t] == b.beta * b.c_in,
            centre.power[t] == b.P[t],
        ][k]

    @fs.Constraint(fs.time, [0, 2], range(2))
    def contact(b: Any, t: float, first: int, face: int) -> Any:
        upstream, downstream = monoliths[first : first + 2]
        heat = _CONTACT * b.lambda_s * (upstream.Ts[t, 1] - downstream.Ts[t, 0])
        return downstream.face_heat[t, 0] == heat if face else upstream.face_heat[t, 1] == -heat

    for k, monolith in enumerate(
        monoliths
    ):  # the two ends and both faces of the centre are insulated
        monolith.face_heat[:, k % 2].fix(0.0)


def _set_initial_temperatures(fs: Any, monoliths: list[Any], T_catalyst: float) -> None:
    """Start from a trapezoid: flat in the catalyst, and falling linearly to T_in at both ends."""
    if T_catalyst <= 0:
        raise rc.ModelError(f"initial_temperature must be above 0 K, not {T_catalyst}.")
    for k, monolith in enumerate(monoliths):
        for t, z in monolith.Ts:
            height = (z, 1, 1, 1 - z)[k]
            monolith.Ts[t, z] = monolith.Tg[t, z] = fs.T_in.value + height * (
                T_catalyst - fs.T_in.value
            )


def _add_outputs(fs: Any, monoliths: list[Any]) -> dict[str, Output]:
    points = [(k, z) for k, monolith in enumerate(monoliths) for z in monolith.z]
    fs.solid = pyo.Expression(fs.time, points, rule=lambda _, t, k, z: monoliths[k].Ts[t, z])
    probes = [(1, 0), (1, 1), (2, 0), (2, 1)]  # both faces of both catalysts
    fs.probe = pyo.Expression(fs.time, probes, rule=lambda _, t, k, z: monoliths[k].Ts[t, z])
    return {
        "c_out_mean": rc.Mean(monoliths[-1].c_out, units="mol/m³", bounds=NOT_NEGATIVE),
        "T_out_mean": rc.Mean(monoliths[-1].T_out, **_TEMPERATURE),
        "Ts_cat_inlet_peak": rc.Peak(monoliths[1].Ts[:, 0], **_TEMPERATURE),
        "Ts_peak": rc.Peak(fs.solid, **_TEMPERATURE),
        "Ts_probes": rc.Final(fs.probe, **_TEMPERATURE),
    }
