"""The cost of a Catofin cycle and the operating limits, for `optimize_css` and the optimizer."""

from typing import Any

from flowsheets.catofin.units import AIR_MASS

PROPYLENE_MASS = 42.081  # kg/kmol


def cost(
    v: Any,
    *,
    propylene_price: float = 0.4,
    heat_price: float = 5e-6,
    overheating: float = 2.0,
    threshold: float = 625.0,
    off_design: float = 0.2,
) -> Any:
    """Dollars per cycle, from expressions or numbers by name. The weights are assumed.

    The prices are in $/kg and $/kJ. `overheating` ($/K²) counts T_bed_1 above `threshold` (°C),
    and `off_design` ($/K²) each block's air temperature away from 690 °C.
    """
    air = v["air_temperature"]
    propylene = v["dehydrogenation_time"] * v["feed_flow"] * PROPYLENE_MASS * v["yield"]
    heat_flow = v["air_flow"] * AIR_MASS * v["air_heat_capacity"]
    heat = v["regeneration_time"] / len(air) * heat_flow * sum(block - 25 for block in air)
    excess = v["T_bed_1"] - threshold
    return (
        -propylene_price * propylene
        + heat_price * heat
        + overheating * ((excess + abs(excess)) / 2) ** 2
        + off_design * sum((block - 690) ** 2 for block in air)
    )


def operating_limits(v: Any) -> list[Any]:
    """The paper's bounds on the bed temperatures, and one at the outlet against runaway."""
    front, middle = v["T_bed_1"], v["T_bed_2"]
    ranges = (front, 615, 720), (middle, 600, 690), (front - middle, 10, 30)
    return [row for x, low, high in ranges for row in (x >= low, x <= high)] + [v["T_bed_5"] <= 650]
