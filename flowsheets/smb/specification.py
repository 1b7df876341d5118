"""What describes an SMB: the defaults of `build`, and the typed record of its checked keywords."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

import pyomo_rc as rc
from flowsheets.smb.arrangement import Arrangement
from flowsheets.smb.isotherms import ImplicitIsotherm, Isotherm

DEFAULTS: Mapping[str, Any] = {
    "layout": (2, 2, 2, 2),
    "length": 10.0,
    "area": 3.0,
    "porosity": 0.5,
    "dispersion": 1.0,
    "henry": (3.0, 1.0),
    "feed": (0.5, 0.5),
    "switch_time": 20.0,
    "Q_I": 7.5,
    "Q_II": 1.5,
    "Q_F": 1.5,
    "Q_D": 6.0,
    "boundary": "danckwerts",
    "far_side": 10.0,
    "purity": "pooled",
    "blocks": 1,
    "time_elements": 10,
    "resolution": 1,
    "units": ("cm", "min", "g"),
    "as_inputs": (),
    "rotation": True,
    **dict.fromkeys(("affinity", "sites", "isotherm", "modifier", "mass_transfer", "particle")),
    **dict.fromkeys(("peclet", "dead_volume", "recycle_volume", "flow_resistance", "scheme")),
    **dict.fromkeys(("ports", "zone_flows", "early", "components", "products", "feed_factor")),
    **dict.fromkeys(("max_flow", "min_flow")),
}

InputValue: TypeAlias = float | Sequence[float]
"""One number, or one for each block of the period."""
TransferCoefficients: TypeAlias = ArrayLike | Callable[[Any], Sequence[Any]]
"""One for each species, or a function that gives them from the interstitial velocity."""


@dataclass(frozen=True)
class Site:
    """One term of a Langmuir isotherm. Each field has a value by component, or a row by column."""

    henry: ArrayLike
    affinity: ArrayLike | None = None


@dataclass(frozen=True)
class Modifier:
    """A modifier's concentrations in the two supplies, and its effect on each component."""

    desorbent: float
    feed: float
    slope: ArrayLike | None = None


@dataclass(frozen=True)
class Particle:
    """A porous particle. Without `pore_diffusion`, its pores are well mixed."""

    porosity: float
    radius: float
    film: TransferCoefficients
    pore_diffusion: Sequence[float] | None = None
    shells: int | None = None


@dataclass(frozen=True)
class Piping:
    """A dead volume: a tube with this Péclet number, or without one a stirred tank."""

    volume: ArrayLike
    peclet: float | None = None


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The checked keywords of `build`, which explains those that are not listed here.

    Attributes:
        flows: The nominal values of the flows that are inputs, by name.
        early: For VariCol, the ports that move early, the earliest first, and by how much.
        component_count: The number of solutes. A modifier is not one of them.
        components: Their names, which is empty if they have none.
        products: By product port, the number of the component that it is for.
        sites: The terms of the isotherm, which is empty if the user gave an `isotherm`.
    """

    arrangement: Arrangement
    flows: Mapping[str, InputValue]
    early: Mapping[str, float]
    switch_time: float
    rotation: bool
    feed_factor: InputValue | None
    blocks: int | Mapping[str, int]
    as_inputs: str | Sequence[str]
    max_flow: float
    min_flow: float

    length: ArrayLike
    area: ArrayLike
    porosity: ArrayLike
    dispersion: ArrayLike
    peclet: ArrayLike | None
    flow_resistance: ArrayLike | None
    particle: Particle | None
    dead_volume: Piping | None
    recycle_volume: Piping | None

    feed: ArrayLike
    component_count: int
    components: Sequence[str]
    products: Mapping[str, int]
    sites: Sequence[Site]
    isotherm: Isotherm | ImplicitIsotherm | list[Isotherm | ImplicitIsotherm] | None
    modifier: Modifier | None
    mass_transfer: TransferCoefficients | None

    boundary: str
    far_side: float
    purity: str
    scheme: rc.AxialScheme | None
    time_elements: int
    resolution: float
    units: tuple[str, str, str]

    @property
    def columns(self) -> int:
        return sum(self.arrangement.layout)

    @property
    def species_count(self) -> int:
        """The number of solutes, and one more for a modifier."""
        return self.component_count + (self.modifier is not None)
