"""The units of a reverse-flow reactor, in SI. A gas port carries `flow`, `T` and `c`.

In a monolith, only the solid's temperature Ts is a state. The gas's temperature Tg and the
pollutant's concentration c are quasi-steady. With the superficial velocity u = flow / area:

    rho_g cp_g u dTg/dz = h a_v (Ts - Tg)
    u dc/dz = -r
    (1 - porosity) rho_s cp_s dTs/dt
        = (1 - porosity) lambda_s d²Ts/dz² + h a_v (Tg - Ts) + heat_of_reaction r

In an inert monolith the rate r, in mol/(m³ s), is 0. On a catalyst, film transfer and a
first-order reaction act in series:

    r = a_v k k_d / (k + k_d) c,    k = k_ref exp(E_a / R (1 / T_ref - 1 / Ts))

The other symbols are keywords of `build`, which gives their units.
"""

from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar
from pyomo.network import Port

import pyomo_rc as rc
from flowsheets.units import REQUIRED, Unit, declare_unit, unit_config

if TYPE_CHECKING:  # IDAES declares these classes at import
    Monolith: Any
    Centre: Any

GAS_CONSTANT = 8.314462618  # J/(mol K)


def _add_gas_port(unit: Any, port: str, suffix: str, flow: Any = None) -> None:
    """Add a port with the variables flow_<suffix>, T_<suffix> and c_<suffix>.

    If a `flow` variable is given, the port shares that one.
    """
    members = {} if flow is None else {"flow": flow}
    for name, initial in (("flow", 1.0), ("T", 300.0), ("c", 0.0)):
        if name not in members:
            members[name] = pyo.Var(unit.flowsheet().time, initialize=initial)
            unit.add_component(f"{name}_{suffix}", members[name])
    unit.add_component(port, Port(initialize=members))


@declare_unit("Monolith")
class MonolithData(Unit):
    """A honeycomb with the ports `inlet` and `outlet`, whose solid stores heat.

    `face_heat[t, 0]` and `[t, 1]` are the W/m² conducted into its upstream and its downstream face.
    Fix them to 0, or couple them to a neighbour.

    Args:
        properties: A block that has the parameters of `build` as Params.
        length: In m.
        grid: An `AxialGrid` with points on both faces, such as that of `SpectralElements`.
        catalytic: Whether the pollutant burns on it. The default is False.
    """

    CONFIG = unit_config(properties=REQUIRED, length=REQUIRED, grid=REQUIRED, catalytic=False)

    def build(self) -> None:
        super().build()
        p, grid, length = self.config.properties, self.config.grid, self.config.length
        time = self.flowsheet().time
        _add_gas_port(self, "inlet", "in")
        _add_gas_port(self, "outlet", "out", self.flow_in)
        self.z = pyo.Set(initialize=grid.points)
        self.Ts = pyo.Var(time, self.z, initialize=300.0)
        self.Tg = pyo.Var(time, self.z, initialize=300.0)
        self.dTs_dt = DerivativeVar(self.Ts, wrt=time)
        self.face_heat = pyo.Var(time, range(2), initialize=0.0)

        def convected(b: Any, t: float, variable: Any, inlet: Any) -> rc.AxialProfile:
            """Return the profile of a quantity x of the gas, whose `transport` is -u dx/dz."""
            velocity = b.flow_in[t] / (p.area * length)
            return grid.profile(lambda z: variable[t, z], inlet=inlet[t], velocity=velocity)

        @self.Expression(time, self.z)
        def exchange(b: Any, t: float, z: float) -> Any:
            return p.h * p.a_v * (b.Ts[t, z] - b.Tg[t, z])

        @self.Constraint(time, self.z)
        def gas_energy(b: Any, t: float, z: float) -> Any:
            return (
                p.rho_g * p.cp_g * convected(b, t, b.Tg, b.T_in).transport(z) + b.exchange[t, z]
                == 0
            )

        self.outlet_T = pyo.Constraint(
            time, rule=lambda b, t: b.T_out[t] == convected(b, t, b.Tg, b.T_in).at(1.0)
        )
        if self.config.catalytic:
            self.c = pyo.Var(time, self.z, initialize=0.0)

            @self.Expression(time, self.z)
            def rate(b: Any, t: float, z: float) -> Any:
                k = p.k_ref * pyo.exp(p.E_a / GAS_CONSTANT * (1 / p.T_ref - 1 / b.Ts[t, z]))
                return p.a_v * k * p.k_d / (k + p.k_d) * b.c[t, z]

            @self.Constraint(time, self.z)
            def pollutant(b: Any, t: float, z: float) -> Any:
                return convected(b, t, b.c, b.c_in).transport(z) == b.rate[t, z]

        @self.Constraint(time)
        def outlet_c(b: Any, t: float) -> Any:
            return b.c_out[t] == (
                convected(b, t, b.c, b.c_in).at(1.0) if b.config.catalytic else b.c_in[t]
            )

        @self.Constraint(time, self.z)
        def solid_energy(b: Any, t: float, z: float) -> Any:
            solid_fraction = 1 - p.porosity
            conduction = grid.profile(
                lambda x: b.Ts[t, x],
                inlet=0.0,
                velocity=0.0,
                dispersion=solid_fraction * p.lambda_s / length**2,
            ).transport(z)
            if z in (0, 1):  # a face's heat goes into the volume that its point stands for
                conduction += b.face_heat[t, int(z)] / (grid.weights[z] * length)
            reaction_heat = p.heat_of_reaction * b.rate[t, z] if b.config.catalytic else 0
            return (
                solid_fraction * p.rho_s * p.cp_s * b.dTs_dt[t, z]
                == conduction - b.exchange[t, z] + reaction_heat
            )


@declare_unit("Centre")
class CentreData(Unit):
    """The reactor's empty centre, with a heater and a cold side stream. It stores nothing.

    It mixes the port `side` into `inlet`, and adds `power[t]` in W, giving `outlet`.

    Args:
        properties: A block that has the parameters of `build` as Params.
    """

    CONFIG = unit_config(properties=REQUIRED)

    def build(self) -> None:
        super().build()
        p, time = self.config.properties, self.flowsheet().time
        for port, suffix in (("inlet", "in"), ("side", "side"), ("outlet", "out")):
            _add_gas_port(self, port, suffix)
        self.power = pyo.Var(time, initialize=0.0)

        @self.Constraint(time)
        def flow_balance(b: Any, t: float) -> Any:
            return b.flow_out[t] == b.flow_in[t] + b.flow_side[t]

        @self.Constraint(time)
        def energy(b: Any, t: float) -> Any:
            entering = b.flow_in[t] * b.T_in[t] + b.flow_side[t] * b.T_side[t]
            return b.flow_out[t] * b.T_out[t] == entering + b.power[t] / (p.rho_g * p.cp_g)

        @self.Constraint(time)
        def pollutant(b: Any, t: float) -> Any:
            return (
                b.flow_out[t] * b.c_out[t]
                == b.flow_in[t] * b.c_in[t] + b.flow_side[t] * b.c_side[t]
            )
