"""The units between the columns of an SMB, and the base class that `Column` shares with them.

Each port carries the volume flow `flow[t]` and the concentrations `c[t, species]`.
"""

from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar
from pyomo.network import Port

import pyomo_rc as rc
from flowsheets.units import REQUIRED, Unit, declare_unit, unit_config

if TYPE_CHECKING:  # IDAES declares these classes at import
    DeadVolume: Any
    Mixer: Any
    Splitter: Any


_TUBE_DEGREE = 5
"""That of a tube's one spectral element. It is low, since a tube is shorter than the fronts."""


def species(unit: Any) -> range:
    """Return the numbers of the components, and after them the modifier's if there is one."""
    return range(unit.config.components + (unit.config.modifier is not None))


def _add_flow(unit: Any, name: str) -> Any:
    unit.add_component(name, pyo.Var(unit.flowsheet().time, bounds=(0, None), initialize=1.0))
    return unit.component(name)


def _add_concentration(unit: Any, name: str) -> Any:
    unit.add_component(name, pyo.Var(unit.flowsheet().time, species(unit), initialize=0.0))
    return unit.component(name)


class Vessel(Unit):
    """A unit that holds liquid between its ports `inlet` and `outlet`."""

    def build(self) -> None:
        super().build()
        self._state_names: list[str] = []
        flow = _add_flow(self, "flow")
        c_in, c_out = _add_concentration(self, "c_in"), _add_concentration(self, "c_out")
        self.inlet = Port(initialize={"flow": flow, "c": c_in})
        self.outlet = Port(initialize={"flow": flow, "c": c_out})

    def add_liquid(self, name: str, *positions: Any) -> Any:
        """Add and return concentrations by time, species and position. Solutes start at 0."""
        count, modifier = self.config.components, self.config.modifier
        liquid = pyo.Var(
            self.flowsheet().time,
            species(self),
            *positions,
            bounds=(0, None),
            initialize=0.0 if modifier is None else lambda _, t, i, *at: modifier * (i == count),
        )
        self.add_component(name, liquid)
        return liquid

    def add_derivative(self, name: str) -> Any:
        """Make the named variable a state, and return its time derivative."""
        derivative = DerivativeVar(self.component(name), wrt=self.flowsheet().time)
        self.add_component(f"d{name}_dt", derivative)
        self._state_names.append(name)
        return derivative

    def takes_over(self, other: "Vessel") -> list[tuple[Any, Any]]:
        """Return the pairs for `Phase(carry=)` by which this unit starts as `other` ended."""
        return [(self.component(name), other.component(name)) for name in self._state_names]


@declare_unit("DeadVolume")
class DeadVolumeData(Vessel):
    """A volume without adsorbent between the ports `inlet` and `outlet`: a tank or a tube.

    A stirred tank has dc/dt = Q / V (c_in - c). A tube has dc/dt = Q / V (d²c/dz² / Pe - dc/dz),
    with z from 0 to 1.

    Args:
        components: The number of solutes.
        volume: V, in units that agree with the flow Q.
        peclet: The Péclet number Pe of a tube. By default it is a tank.
        grid: A tube's `AxialGrid`. The default is one spectral element of degree 5.
        modifier: If given, the initial concentration of a modifier, as in `Column`.
    """

    CONFIG = unit_config(
        components=REQUIRED, volume=REQUIRED, peclet=None, grid=None, modifier=None
    )

    def build(self) -> None:
        super().build()
        config, time = self.config, self.flowsheet().time
        grid = config.grid or rc.SpectralElements(degree=_TUBE_DEGREE).grid()
        positions = () if config.peclet is None else (grid.points,)
        c, dc_dt = self.add_liquid("c", *positions), self.add_derivative("c")

        def profile(t: float, i: int) -> rc.AxialProfile:
            dilution_rate = self.flow[t] / config.volume
            return grid.profile(
                lambda z: c[t, i, z],
                inlet=self.c_in[t, i],
                velocity=dilution_rate,
                dispersion=dilution_rate / config.peclet,
            )

        @self.Constraint(time, species(self), *positions)
        def balance(b: Any, t: float, i: int, *z: float) -> Any:
            if z:
                return dc_dt[t, i, z] == profile(t, i).transport(*z)
            return dc_dt[t, i] == b.flow[t] * (b.c_in[t, i] - c[t, i]) / config.volume

        @self.Constraint(time, species(self))
        def outflow(b: Any, t: float, i: int) -> Any:
            return b.c_out[t, i] == (profile(t, i).at(1.0) if positions else c[t, i])


@declare_unit("Mixer")
class MixerData(Unit):
    """A junction without volume that mixes the port `side` into `inlet`, giving `outlet`.

    The side stream's variables are `side_flow[t]` and `side_c[t, i]`.

    Args:
        components: The number of solutes.
        modifier: If it is not None, the streams carry a modifier as one more species.
    """

    CONFIG = unit_config(components=REQUIRED, modifier=None)

    def build(self) -> None:
        super().build()
        for port, prefix in (("inlet", "in"), ("side", "side"), ("outlet", "out")):
            members = {
                "flow": _add_flow(self, f"{prefix}_flow"),
                "c": _add_concentration(self, f"{prefix}_c"),
            }
            self.add_component(port, Port(initialize=members))
        time = self.flowsheet().time

        @self.Constraint(time)
        def flow_balance(b: Any, t: float) -> Any:
            return b.out_flow[t] == b.in_flow[t] + b.side_flow[t]

        @self.Constraint(time, species(self))
        def balance(b: Any, t: float, i: int) -> Any:
            entering = b.in_flow[t] * b.in_c[t, i] + b.side_flow[t] * b.side_c[t, i]
            return b.out_flow[t] * b.out_c[t, i] == entering


@declare_unit("Splitter")
class SplitterData(Unit):
    """A junction without volume that draws the port `side` from `inlet`, leaving `outlet`.

    `side_flow[t]` is the volume flow that is drawn, `product[t, i]` the mass flow of each species
    in it, and `total_product[t]` that of all solutes.

    Args:
        components: The number of solutes.
        modifier: If it is not None, the streams carry a modifier as one more species.
    """

    CONFIG = unit_config(components=REQUIRED, modifier=None)

    def build(self) -> None:
        super().build()
        c, time = _add_concentration(self, "c"), self.flowsheet().time
        for port, prefix in (("inlet", "in"), ("side", "side"), ("outlet", "out")):
            self.add_component(
                port, Port(initialize={"flow": _add_flow(self, f"{prefix}_flow"), "c": c})
            )

        @self.Constraint(time)
        def flow_balance(b: Any, t: float) -> Any:
            return b.in_flow[t] == b.out_flow[t] + b.side_flow[t]

        @self.Expression(time, species(self))
        def product(b: Any, t: float, i: int) -> Any:
            return b.side_flow[t] * b.c[t, i]

        @self.Expression(time)
        def total_product(b: Any, t: float) -> Any:
            return sum(b.product[t, i] for i in range(b.config.components))
