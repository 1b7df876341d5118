"""Read the keywords of `build` into a `Specification`.

This checks shapes and combinations. `settings` checks the ranges of single values, as it turns them
into Pyomo parameters.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import pyomo_rc as rc
from flowsheets.smb.arrangement import SHORTEST_STEP, ZONES, Arrangement, default_ports, inlet_kind
from flowsheets.smb.isotherms import ImplicitIsotherm, Isotherm
from flowsheets.smb.specification import (
    DEFAULTS,
    InputValue,
    Modifier,
    Particle,
    Piping,
    Site,
    Specification,
)
from flowsheets.units import finite_array, with_defaults

_CLASSIC_INPUTS = ("Q_I", "Q_II", "Q_F", "Q_D")
_MUTUALLY_EXCLUSIVE = [
    ("peclet", "dispersion"),
    ("sites", "henry"),
    ("sites", "affinity"),
    ("sites", "isotherm"),
    *(("zone_flows", name) for name in _CLASSIC_INPUTS),
]
_PURITY_DEFINITIONS = ("pooled", "terminal", "sampled")
_DEFAULT_MAX_FLOW = 50.0
"""That of the default plant. If a zone's flow is higher, the limit is as many times that flow as
this is the default Q_I."""
_RELATIVE_MIN_FLOW = 1e-3
"""The default `min_flow`, as a fraction of Q_I."""
_SMALL_COLUMN = 0.01
"""If a column's volume per period is below this fraction of the default column's, it is probably
given in other units, and `min_flow` shrinks with it."""

_PASSED_ON = (
    *("switch_time", "rotation", "feed_factor", "blocks", "as_inputs", "feed", "mass_transfer"),
    *("length", "area", "porosity", "dispersion", "peclet", "flow_resistance"),
    *("boundary", "far_side", "purity", "scheme", "time_elements", "resolution", "units"),
)
"""The keywords that go into the `Specification` as they are."""


def read_keywords(keywords: Mapping[str, Any]) -> Specification:
    """Check the keywords of `build`, and complete them by their defaults."""
    values = with_defaults(DEFAULTS, keywords)
    for first, second in _MUTUALLY_EXCLUSIVE:
        if keywords.get(first) is not None and keywords.get(second) is not None:
            raise rc.ModelError(f"Give {first} or {second}, not both.")
    if values["purity"] not in _PURITY_DEFINITIONS:
        choices = ", ".join(_PURITY_DEFINITIONS)
        raise rc.ModelError(f"Unknown purity {values['purity']!r}. Choose from: {choices}.")
    count = finite_array("feed", values["feed"]).size

    arrangement, flows = _read_arrangement(values, keywords)
    columns = sum(arrangement.layout)
    max_flow, min_flow = _default_flow_limits(arrangement, flows, values, keywords)
    early = _read_early_ports(values["early"], arrangement)

    sites = _read_sites(values, count, columns)
    _check_by_component("feed", values["feed"], count)
    _check_by_component("mass_transfer", values["mass_transfer"], count, columns)
    modifier = _read_modifier(values, count)
    isotherm = _read_isotherm(values["isotherm"], modifier, columns)

    for name in ("length", "area", "porosity", "dispersion", "peclet", "flow_resistance"):
        _check_by_column(name, values[name], columns)
    particle = _read_particle(values["particle"], count, modifier)
    _check_porosity("porosity", values["porosity"])
    dead_volume = _read_piping("dead_volume", values["dead_volume"], columns)
    recycle_volume = _read_piping("recycle_volume", values["recycle_volume"])
    if recycle_volume and arrangement.is_open:
        raise rc.ModelError("An open loop has no recycle line, so no recycle_volume.")
    components = _read_component_names(values["components"], count)

    return Specification(
        arrangement=arrangement,
        flows=flows,
        early=early,
        max_flow=max_flow if values["max_flow"] is None else values["max_flow"],
        min_flow=min_flow if values["min_flow"] is None else values["min_flow"],
        particle=particle,
        dead_volume=dead_volume,
        recycle_volume=recycle_volume,
        component_count=count,
        components=components,
        products=_read_products(values["products"], arrangement, components, count),
        sites=sites,
        isotherm=isotherm,
        modifier=modifier,
        **{name: values[name] for name in _PASSED_ON},
    )


def _read_arrangement(
    values: Mapping[str, Any], keywords: Mapping[str, object]
) -> tuple[Arrangement, dict[str, InputValue]]:
    """Return the arrangement, and the nominal values of the flows that are its inputs."""
    layout = np.atleast_1d(finite_array("layout", values["layout"]))
    if np.any(layout < 1) or np.any(layout % 1) or len(layout) > len(ZONES):
        raise rc.ModelError(
            f"layout must give each zone at least 1 column, not {values['layout']}."
        )
    zone_flows, ports = values["zone_flows"], values["ports"]
    if zone_flows is not None:
        zone_flows = _one_for_each("zone_flows", zone_flows, len(layout), "zones")
    ports = default_ports(len(layout), zone_flows) if ports is None else tuple(ports)
    arrangement = Arrangement(layout.astype(int).tolist(), ports)
    inputs = arrangement.inputs
    given_flows = keywords.keys() & set(_CLASSIC_INPUTS)
    if zone_flows is not None:
        by_zone = dict(zip(arrangement.zones, zone_flows.tolist(), strict=True))
        values = arrangement.all_flows(by_zone)
    elif not given_flows <= set(inputs) <= set(_CLASSIC_INPUTS):
        raise rc.ModelError(
            f"Give zone_flows. This arrangement has the inputs {', '.join(inputs)}."
        )
    return arrangement, {name: values[name] for name in inputs}


def _default_flow_limits(
    arrangement: Arrangement,
    flows: Mapping[str, InputValue],
    values: Mapping[str, object],
    keywords: Mapping[str, object],
) -> tuple[float, float]:
    """Return the defaults of `max_flow` and `min_flow`, which follow the size of the plant."""
    peaks = arrangement.all_flows({name: finite_array(name, Q).max() for name, Q in flows.items()})
    largest = max(peaks[zone] for zone in arrangement.zones)
    smallest = finite_array("Q_I", flows["Q_I"]).min()
    if values["zone_flows"] is None and not keywords.keys() & set(_CLASSIC_INPUTS):
        # The real flows will come later, as `inputs=`. Until then, only the column tells the size.
        scale = _column_volume_per_period(values) / _column_volume_per_period(DEFAULTS)
        largest *= max(scale, 1)
        smallest *= scale if scale < _SMALL_COLUMN else 1
    growth = largest / DEFAULTS["Q_I"] if largest > _DEFAULT_MAX_FLOW else 1
    return _DEFAULT_MAX_FLOW * growth, _RELATIVE_MIN_FLOW * smallest


def _column_volume_per_period(values: Mapping[str, object]) -> float:
    names = ("area", "length", "switch_time")
    area, length, period = (finite_array(name, values[name]).mean() for name in names)
    return float(abs(area * length / (period or 1.0)))


def _read_early_ports(early: object, arrangement: Arrangement) -> dict[str, float]:
    """Return the ports that move early, the earliest first. Equal ones are moved a little apart."""
    ports = arrangement.ports[: len(arrangement.layout)]
    if early is None or isinstance(early, Mapping):
        early = list(with_defaults(dict.fromkeys(ports, 0.0), early or {}).values())
    leads = _one_for_each("early", early, len(ports), "ports")
    if np.any(leads < 0) or np.any(leads > 1 - 2 * len(ports) * SHORTEST_STEP):
        raise rc.ModelError(f"early must be at least 0 and below 1, not {early}.")
    latest_first = {}
    lead = 0.0
    for k in np.argsort(leads, kind="stable"):
        if leads[k] > 0:
            lead = max(float(leads[k]), lead + 2 * SHORTEST_STEP)
            latest_first[ports[k]] = lead
    return dict(reversed(latest_first.items()))


def _read_sites(values: Mapping[str, Any], count: int, columns: int) -> list[Site]:
    if values["sites"] is None:
        sites = [] if values["isotherm"] else [Site(values["henry"], values["affinity"])]
    elif not len(values["sites"]):
        raise rc.ModelError("sites must list at least one dict with henry and affinity.")
    else:
        keys = ("henry",), ("affinity",)
        sites = [Site(**_with_keys("Each of sites", site, *keys)) for site in values["sites"]]
    for site in sites:
        _check_by_component("henry", site.henry, count, columns)
        _check_by_component("affinity", site.affinity, count, columns)
    return sites


def _read_modifier(values: Mapping[str, object], count: int) -> Modifier | None:
    if values["modifier"] is None:
        return None
    keys = ("desorbent", "feed"), ("slope",)
    modifier = Modifier(**_with_keys("modifier", values["modifier"], *keys))
    _check_by_component("The modifier's slope", modifier.slope, count)
    if (modifier.slope is None) != bool(values["isotherm"]):
        raise rc.ModelError("A modifier needs a slope, or else an isotherm that takes it.")
    return modifier


def _read_isotherm(
    isotherm: Any, modifier: Modifier | None, columns: int
) -> Isotherm | ImplicitIsotherm | list[Isotherm | ImplicitIsotherm] | None:
    """Check the user's own isotherm, or their list with one for each column."""
    is_by_column = isinstance(isotherm, list | tuple)
    if not (isotherm or is_by_column):
        return None
    for law in isotherm if is_by_column else [isotherm]:
        if not (callable(law) or hasattr(law, "residuals")):
            raise rc.ModelError(f"isotherm must be a function of the concentrations, not {law!r}.")
        if hasattr(law, "charge") and not (modifier and modifier.desorbent > 0 < modifier.feed):
            raise rc.ModelError("Steric mass action needs salt above 0: give it as the modifier.")
    if is_by_column and len(isotherm) != columns:
        raise rc.ModelError(f"isotherm must list one for each of the {columns} columns.")
    return list(isotherm) if is_by_column else isotherm


def _read_particle(value: object, count: int, modifier: Modifier | None) -> Particle | None:
    if value is None:
        return None
    keys = ("porosity", "radius", "film"), ("pore_diffusion", "shells")
    particle = Particle(**_with_keys("particle", value, *keys))
    species = "components, and the modifier" if modifier else "components"
    for name, by_species in (("film", particle.film), ("pore_diffusion", particle.pore_diffusion)):
        if by_species is not None and not callable(by_species):
            _one_for_each(name, by_species, count + bool(modifier), species)
    if particle.shells not in (None, *range(2, 16)):
        raise rc.ModelError(f"shells must be from 2 to 15, not {particle.shells!r}.")
    _check_porosity("The particle's porosity", particle.porosity)
    return particle


def _read_piping(name: str, value: object, columns: int | None = None) -> Piping | None:
    """Read a dead volume, which may be a list if it has `columns`. A volume of 0 gives None."""
    if value is None:
        return None
    value = value if isinstance(value, Mapping) else {"volume": value}
    piping = Piping(**_with_keys(name, value, ("volume",), ("peclet",)))
    if columns is not None:
        _check_by_column(name, piping.volume, columns)
    return piping if finite_array(name, piping.volume).any() else None


def _read_component_names(components: Sequence[object] | None, count: int) -> list[str]:
    if components is None:
        return []
    names = [name for name in components if isinstance(name, str)]
    if not len(set(names)) == len(components) == count:
        raise rc.ModelError(f"components must give each of the {count} a name of its own.")
    return names


def _read_products(
    products: Mapping[str, Any] | None, arrangement: Arrangement, names: list[str], count: int
) -> dict[str, int]:
    """Number each product port's component. By default they spread evenly, most retained first."""
    ports = [port for port in arrangement.ports if not inlet_kind(port) and port != "waste"]
    evenly = np.linspace(0, count - 1, len(ports)).round().astype(int).tolist()
    defaults = dict(zip(ports, evenly, strict=True))
    numbers = {}
    for port, component in with_defaults(defaults, products or {}).items():
        if component not in (*names, *range(count)):
            raise rc.ModelError(f"products gives {port} the unknown component {component!r}.")
        numbers[port] = names.index(component) if component in names else component
    return numbers


def _one_for_each(name: str, value: object, count: int, items: str) -> np.ndarray:
    numbers = finite_array(name, value)
    if numbers.shape != (count,):
        raise rc.ModelError(f"{name} must list one value for each of the {count} {items}.")
    return numbers


def _with_keys(
    name: str, value: object, required: tuple[str, ...], optional: tuple[str, ...]
) -> Mapping[str, Any]:
    if not (isinstance(value, Mapping) and set(required) <= value.keys() <= {*required, *optional}):
        raise rc.ModelError(
            f"{name} must be a dict with {', '.join(required)}, and optionally "
            f"{', '.join(optional)}; not {value!r}."
        )
    return value


def _check_by_column(name: str, value: object, columns: int) -> None:
    """Accept None, one number, or one for each column."""
    if value is not None and finite_array(name, value).ndim:
        _one_for_each(name, value, columns, "columns")


def _check_by_component(name: str, value: Any, count: int, columns: int | None = None) -> None:
    """Accept None, a function, a value for each component, or with `columns` a row for each."""
    if value is None or callable(value):
        return
    if columns is not None and np.iterable(value) and all(np.iterable(row) for row in value):
        if len(list(value)) != columns:
            raise rc.ModelError(f"{name} must have a row for each of the {columns} columns.")
        for row in value:
            _one_for_each(name, row, count, "components")
    else:
        _one_for_each(name, value, count, "components of feed")


def _check_porosity(name: str, value: object) -> None:
    porosity = finite_array(name, value)
    if not np.all((porosity > 0) & (porosity < 1)):
        raise rc.ModelError(f"{name} must lie between 0 and 1, not {value}.")
