"""The cost of a Catofin cycle and the operating limits, for `optimize_css` and the optimizer."""

from typing import Any

from flowsheets.catofin.units import AIR_MASS

PROPYLENE_MASS = 42.081  # kg/kmol
_AMBIENT = 25  # °C, from which the air is heated
_DESIGN_AIR_TEMPERATURE = 690  # °C


def cost(
    v: Any,
    *,
    propylene_price: float = 0.4,
    heat_price: float = 5e-6,
    overheating: float = 2.0,
    threshold: float = 625.0,
    off_design: float = 0.2,
) -> Any:
    """Compute the cost of one cycle: the air's heating and two penalties, less the propylene.

    Give it as `minimize=`. The paper has no weights, so the defaults are assumed.

    Args:
        v: The inputs, parameters and outputs by name, as numbers or Pyomo expressions.
        propylene_price: In $/kg.
        heat_price: That of heating the air from 25 °C, in $/kJ.
        overheating: The weight on the squared excess of T_bed_1 over the `threshold`, in $/K².
        threshold: In °C.
        off_design: The weight on each block's squared deviation of the air from 690 °C, in $/K².

    Returns:
        The cost in $ per cycle. It is negative if the cycle makes a profit.
    """
    air_temperatures = v["air_temperature"]
    propylene = v["dehydrogenation_time"] * v["feed_flow"] * PROPYLENE_MASS * v["yield"]
    capacity_flow = v["air_flow"] * AIR_MASS * v["air_heat_capacity"]
    block_time = v["regeneration_time"] / len(air_temperatures)
    heat = block_time * capacity_flow * sum(T - _AMBIENT for T in air_temperatures)
    excess = v["T_bed_1"] - threshold
    return (
        -propylene_price * propylene
        + heat_price * heat
        + overheating * ((excess + abs(excess)) / 2) ** 2
        + off_design * sum((T - _DESIGN_AIR_TEMPERATURE) ** 2 for T in air_temperatures)
    )


def operating_limits(v: Any) -> list[Any]:
    """List the paper's limits on the bed's temperatures, and one at the outlet against runaway.

    Give it as `subject_to=`. T_bed_1 stays from 615 to 720 °C, T_bed_2 from 600 to 690 °C, their
    difference from 10 to 30 K, and T_bed_5 below 650 °C.

    Args:
        v: The outputs by name, as numbers or Pyomo expressions.

    Returns:
        The seven inequalities.
    """
    T_1, T_2 = v["T_bed_1"], v["T_bed_2"]
    limits = []
    for value, lower, upper in ((T_1, 615, 720), (T_2, 600, 690), (T_1 - T_2, 10, 30)):
        limits += [value >= lower, value <= upper]
    return [*limits, v["T_bed_5"] <= 650]
