"""The units of a reverse-flow reactor, in SI. A gas port carries `flow`, `T` and `c`."""

from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from idaes.core import declare_process_block_class
from pyomo.dae import DerivativeVar
from pyomo.network import Port

import pyomo_rc as rc
from flowsheets.units import REQUIRED, Unit, options

if TYPE_CHECKING:  # IDAES declares these classes at import
    Monolith: Any
    Centre: Any

GAS_CONSTANT = 8.314462618


def _add_gas_port(unit: Any, port: str, suffix: str, flow: Any = None) -> None:
    time, members = unit.flowsheet().time, {"flow": flow}
    for name, start in (("flow", 1.0), ("T", 300.0), ("c", 0.0)):
        if members.get(name) is None:
            members[name] = pyo.Var(time, initialize=start)
            unit.add_component(f"{name}_{suffix}", members[name])
    unit.add_component(port, Port(initialize=members))


@declare_process_block_class("Monolith")
class MonolithData(Unit):
    """A honeycomb with ports `inlet` and `outlet`. Only the solid stores anything.

    Options: `properties` (a block with the parameters of `build` as Params), `length`, `grid`, and
    whether it is `catalytic`. `face_heat[t, 0]` and `[t, 1]` are the W/m² conducted into its
    upstream and downstream face: fix them to 0, or couple them to a neighbour.
    """

    CONFIG = options(properties=REQUIRED, length=REQUIRED, grid=REQUIRED, catalytic=False)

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

        def carried(b: Any, t: float, variable: Any, inlet: Any) -> rc.AxialProfile:
            velocity = b.flow_in[t] / (p.area * length)
            return grid.profile(lambda z: variable[t, z], inlet=inlet[t], velocity=velocity)

        @self.Expression(time, self.z)
        def exchange(b: Any, t: float, z: float) -> Any:
            return p.h * p.a_v * (b.Ts[t, z] - b.Tg[t, z])

        @self.Constraint(time, self.z)
        def gas_energy(b: Any, t: float, z: float) -> Any:
            return (
                p.rho_g * p.cp_g * carried(b, t, b.Tg, b.T_in).transport(z) + b.exchange[t, z] == 0
            )

        self.outlet_T = pyo.Constraint(
            time, rule=lambda b, t: b.T_out[t] == carried(b, t, b.Tg, b.T_in).at(1.0)
        )
        if self.config.catalytic:
            self.c = pyo.Var(time, self.z, initialize=0.0)

            @self.Expression(time, self.z)
            def rate(b: Any, t: float, z: float) -> Any:
                k = p.k_ref * pyo.exp(p.E_a / GAS_CONSTANT * (1 / p.T_ref - 1 / b.Ts[t, z]))
                return p.a_v * k * p.k_d / (k + p.k_d) * b.c[t, z]

            @self.Constraint(time, self.z)
            def pollutant(b: Any, t: float, z: float) -> Any:
                return carried(b, t, b.c, b.c_in).transport(z) == b.rate[t, z]

        @self.Constraint(time)
        def outlet_c(b: Any, t: float) -> Any:
            return b.c_out[t] == (
                carried(b, t, b.c, b.c_in).at(1.0) if b.config.catalytic else b.c_in[t]
            )

        @self.Constraint(time, self.z)
        def solid_energy(b: Any, t: float, z: float) -> Any:
            solid = 1 - p.porosity
            conduction = grid.profile(
                lambda x: b.Ts[t, x],
                inlet=0.0,
                velocity=0.0,
                dispersion=solid * p.lambda_s / length**2,
            ).transport(z)
            if z in (0, 1):
                conduction += b.face_heat[t, int(z)] / (grid.weights[z] * length)
            released = p.heat_of_reaction * b.rate[t, z] if b.config.catalytic else 0
            return (
                solid * p.rho_s * p.cp_s * b.dTs_dt[t, z]
                == conduction - b.exchange[t, z] + released
            )


@declare_process_block_class("Centre")
class CentreData(Unit):
    """The empty centre: mixes `side` into `inlet`, and adds `power[t]` in W, giving `outlet`."""

    CONFIG = options(properties=REQUIRED)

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
