"""Triangle theory: four zones' flows that separate completely, without dispersion.

A zone's flow ratio is m = (Q t_switch - V_liquid) / V_solid, with the volumes of one column. With a
linear isotherm, separation is complete if m_I > H_A, H_B < m_II < m_III < H_A and m_IV < H_B. A is
the more retained component. A Langmuir isotherm distorts that triangle in the plane of m_II and
m_III. That case follows Mazzotti, Storti and Morbidelli, J. Chromatogr. A 769 (1997) 3.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

import pyomo_rc as rc

_CURVE_POINTS = 30
"""So many points draw the curved side of the region."""


def _four_zone_values(source: rc.Process | rc.CSS) -> dict[str, np.ndarray]:
    """Return the parameters and the inputs by name, of a closed loop of four zones."""
    values = {**source.parameters, **source.inputs}
    if not {"Q_I", "Q_II", "Q_F", "Q_D"} <= values.keys() or "Q_III" in values:
        raise rc.ModelError("Triangle theory needs a closed loop of four zones.")
    return values


def _liquid_and_solid_volumes(values: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """Return those of the mean column. Its pores and its dead volume count as liquid."""
    volume = values["area"] * values["length"]
    solid = volume * (1 - values["porosity"]) * (1 - values.get("particle_porosity", 0.0))
    liquid = volume - solid + values.get("dead_volume", 0.0)
    return float(np.mean(liquid)), float(np.mean(solid))


@dataclass(frozen=True)
class SeparationRegion:
    """The region of complete separation, in the plane of m_II and m_III.

    Attributes:
        H_A: The Henry constant of the first component.
        H_B: That of the last.
        bc_A: The first component's affinity times its feed concentration.
        bc_B: That of the last.
        omega_G: The larger root of the feed's characteristic equation,
            (1 + bc_A + bc_B) w² - (H_A (1 + bc_B) + H_B (1 + bc_A)) w + H_A H_B = 0.
        omega_F: The smaller root. With a linear isotherm the two are H_A and H_B.
    """

    H_A: float
    H_B: float
    bc_A: float
    bc_B: float
    omega_G: float
    omega_F: float

    @classmethod
    def of(cls, source: rc.Process | rc.CSS) -> "SeparationRegion":
        """Return the region for the isotherm and the feed of a process or a steady state."""
        values = _four_zone_values(source)
        henry = values.get("henry")
        if henry is None or not henry[0] > henry[-1]:
            raise rc.ModelError(
                "Triangle theory needs one henry for all columns, with its first value above its "
                "last, and no isotherm of your own."
            )
        bc = values.get("affinity", 0.0) * values["feed"] * np.mean(values.get("feed_factor", 1))
        if bc.min() < 0 or {"henry_2", "modifier_slope"} & values.keys():
            raise rc.ModelError(
                "Triangle theory needs a linear or a one-site Langmuir isotherm, and no modifier."
            )
        H_A, H_B = henry[[0, -1]]
        bc_A, bc_B = bc[[0, -1]]
        roots = np.roots([1 + bc_A + bc_B, -H_A * (1 + bc_B) - H_B * (1 + bc_A), H_A * H_B])
        omega_F, omega_G = np.sort(roots.real)
        return cls(H_A, H_B, bc_A, bc_B, omega_G, omega_F)

    @property
    def vertex(self) -> np.ndarray:
        """The point (m_II, m_III) that is farthest from the diagonal, and so has the most feed."""
        H_A, H_B, omega_F = self.H_A, self.H_B, self.omega_F
        numerator = omega_F * (H_A - H_B) + H_B * (H_B - omega_F)
        return self.omega_G * np.array([H_B / H_A, numerator / (H_B * (H_A - omega_F))])

    def max_m_IV(self, m_II: float, m_III: float) -> float:
        """Return the largest flow ratio with which zone IV regenerates the liquid."""
        total = self.H_B + m_III + self.bc_B * (m_III - m_II)
        return float(total - np.sqrt(max(total**2 - 4 * self.H_B * m_III, 0.0))) / 2

    def outline(self) -> np.ndarray:
        """Return the boundary as (2, points): from (H_B, H_B) over the vertex to (H_A, H_A)."""
        m_II = np.linspace(self.omega_G**2 / self.H_A, self.H_A, _CURVE_POINTS)
        m_III = m_II + (np.sqrt(self.H_A) - np.sqrt(m_II)) ** 2 / (self.bc_A or np.inf)
        return np.column_stack([[self.H_B] * 2, self.vertex, np.array([m_II, m_III])])


def flow_ratios(css: rc.CSS) -> tuple[float, ...]:
    """Compute each zone's net flow of liquid over the simulated flow of solid.

    Args:
        css: A steady state of a closed loop of four zones. Flows count by their mean over a period.

    Returns:
        The flow ratios m_I, m_II, m_III and m_IV.

    Raises:
        ModelError: If the plant has another arrangement.
    """
    values = _four_zone_values(css)
    Q = {name: float(np.mean(value)) for name, value in css.inputs.items()}
    zone_flows = Q["Q_I"], Q["Q_II"], Q["Q_II"] + Q["Q_F"], Q["Q_I"] - Q["Q_D"]
    liquid, solid = _liquid_and_solid_volumes(values)
    return tuple(float((flow * values["switch_time"] - liquid) / solid) for flow in zone_flows)


def triangle_flows(process: rc.Process, *, margin: float = 0.1) -> dict[str, float]:
    """Choose first flows by triangle theory, at the process's switch time and feed.

    Args:
        process: A closed loop of four zones, with a linear or a one-site Langmuir isotherm.
        margin: How far to stay inside the region of complete separation. 0 gives its vertex, with
            the most feed and the least desorbent, and 0.5 would reach its base. Zones I and IV stay
            this multiple of the difference of the Henry constants inside their conditions.

    Returns:
        Q_I, Q_II, Q_F and Q_D, for `inputs=`.

    Raises:
        ModelError: If the margin is not from 0 to below 0.5, or the theory does not apply.

    Examples:
        The default plant has H = 3 and 1, and 15 cm³ each of liquid and solid in a column. At the
        vertex, Q_I = (3 * 15 + 15) / 20 min.

        >>> from flowsheets import smb
        >>> flows = smb.triangle_flows(smb.build(), margin=0)
        >>> {name: round(flow, 3) for name, flow in flows.items()}
        {'Q_I': 3.0, 'Q_II': 1.5, 'Q_F': 1.5, 'Q_D': 1.5}
    """
    if not 0 <= margin < 0.5:
        raise rc.ModelError(f"margin must be at least 0 and below 0.5, not {margin!r}.")
    values, region = _four_zone_values(process), SeparationRegion.of(process)
    liquid, solid = _liquid_and_solid_volumes(values)
    on_diagonal = (region.H_B + region.omega_G) / 2
    m_II, m_III = region.vertex + 2 * margin * (on_diagonal - region.vertex)
    clearance = margin * (region.H_A - region.H_B)
    m_I = region.H_A + clearance
    m_IV = max(region.max_m_IV(m_II, m_III) - clearance, 0.0)
    Q_I, Q_II, Q_III, Q_IV = (
        float((m * solid + liquid) / values["switch_time"]) for m in (m_I, m_II, m_III, m_IV)
    )
    return {"Q_I": Q_I, "Q_II": Q_II, "Q_F": Q_III - Q_II, "Q_D": Q_I - Q_IV}
