"""The variables of an adsorbent bed, and its mass and energy balances on finite volumes.

The model follows Haghpanah et al., Ind. Eng. Chem. Res. 52 (2013) 4249. The gas is ideal and has
the temperature of the solid, and nothing varies with the radius.

    eps_t dc_i/dt + rho_b dq_i/dt = -dN_i/dz
    dq_i/dt = k_i (q_i* - q_i)
    (rho_b (cp_s + cp_a sum q_i) + eps_t cp_g c) dT/dt
        = -cp_g N dT/dz + K d²T/dz² + rho_b sum H_i dq_i/dt - 2 h_in (T - T_w) / r_in
    C_w dT_w/dt = K_w d²T_w/dz²
        + 2 (r_in h_in (T - T_w) + r_out h_out (T_jacket - T_w)) / (r_out² - r_in²)

    c_i, c       concentration of gas i, and of all gases             mol/m³
    q_i, q_i*    loading, and its equilibrium value                   mol/kg
    N_i, N       superficial flux of gas i, and of all; see `fluxes`  mol/(m² s)
    T, T_w       temperature of the bed, and of the wall              K
    eps_t        voidage between and within the particles
    rho_b        bulk density                                         kg/m³
    k_i          coefficient of the linear driving force              1/s
    H_i          heat of adsorption                                   J/mol
    cp_g, cp_a   heat capacity of the gas, and of the adsorbed phase  J/(mol K)
    cp_s, C_w    heat capacity of the solid, and of the wall          J/(kg K), J/(m³ K)
    K, K_w       axial conductivity of the bed, and of the wall       W/(m K)
    h_in, h_out  film coefficients at the wall's radii r_in, r_out    W/(m² K)
"""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

from flowsheets.psa.bed import Layer, Wall, ambient_temperature, carrier_gas, heats_of_adsorption
from flowsheets.psa.fluxes import fluxes_at
from flowsheets.psa.isotherms import Cell
from flowsheets.psa.settings import Gas, R, Settings
from flowsheets.psa.state import BOTTOM, TOP, DiscretizedBed


def add_variables(
    b: Any, time: Any, column: DiscretizedBed, open_ends: Sequence[int], pressure: float
) -> None:
    """Add a bed's variables to the block b.

    The bed starts clean: it holds its carrier alone, in equilibrium at this `pressure` in Pa.
    """
    bed, points, model = column.bed, column.grid.points, b.model()
    T_0 = pyo.value(Settings(model)(bed.temperature))
    c_0 = {gas: pressure / (R * T_0) * (gas == carrier_gas(bed)) for gas in bed.gases}
    loadings_by_layer, unknowns_by_layer = [], []
    for equilibrium in column.equilibria:
        cell = Cell(model, c_0, T_0, dict.fromkeys(equilibrium.isotherms, 0.0))
        unknowns = equilibrium.initial_guess(cell)
        loadings = equilibrium.loadings(cell, unknowns)
        unknowns_by_layer.append(unknowns)
        loadings_by_layer.append({gas: pyo.value(q) for gas, q in loadings.items()})
    layer_at = dict(zip(points, column.layer_numbers, strict=True))
    q_0 = {
        (gas, z): loadings_by_layer[layer][gas]
        for gas in bed.gases
        for z, layer in layer_at.items()
        if gas in loadings_by_layer[layer]
    }
    unknowns_0 = {
        (j, z): guess
        for z, layer in layer_at.items()
        for j, guess in enumerate(unknowns_by_layer[layer])
    }

    b.gases = pyo.Set(initialize=list(bed.gases))
    b.z = pyo.Set(initialize=points)
    b.adsorbed = pyo.Set(initialize=list(q_0), dimen=2)
    b.mixed = pyo.Set(initialize=sorted(unknowns_0), dimen=2)
    b.c = pyo.Var(time, b.gases, b.z, bounds=(0, None), initialize=lambda _, t, i, z: c_0[i])
    b.q = pyo.Var(time, b.adsorbed, bounds=(0, None), initialize=lambda _, t, i, z: q_0[i, z])
    if bed.heat != "isothermal":
        b.T = pyo.Var(time, b.z, bounds=(0, None), initialize=T_0)
    else:  # a variable, so that figures can read the temperature from a result
        b.temperature = pyo.Var(time, initialize=T_0)
        b.isothermal = pyo.Constraint(
            time, rule=lambda b, t: b.temperature[t] == Settings(b.model())(bed.temperature)
        )
    if isinstance(bed.heat, Wall):
        b.Tw = pyo.Var(time, b.z, initialize=T_0)
    # Pressures that differ in their ninth digit drive the fluxes N. As expressions they would be
    # far off in every iterate of Newton's method, and turn the upwind side at random.
    closed_faces = [column.grid.faces[-end] for end in (BOTTOM, TOP) if end not in open_ends]
    b.open_faces = pyo.Set(
        initialize=[face for face in column.grid.faces if face not in closed_faces]
    )
    b.N = pyo.Var(time, b.open_faces, initialize=0.0)
    b.mixture = pyo.Var(time, b.mixed, initialize=lambda _, t, j, z: unknowns_0[j, z])
    for name in state_names(b):
        b.add_component(f"d{name}", DerivativeVar(b.component(name), wrt=time))


def state_names(b: Any) -> list[str]:
    """Return the names of the differential variables that the block of a bed has."""
    return [name for name in ("c", "q", "T", "Tw") if len(b.component(name) or ())]


def add_balances(b: Any, time: Any) -> None:
    """Add the balances. This block and those joined to its ends must have their `context`."""
    column: DiscretizedBed = b.context.column
    _add_mass_balances(b, time, column)
    if column.bed.heat != "isothermal":
        _add_energy_balance(b, time, column)
    if isinstance(column.bed.heat, Wall):
        _add_wall_balance(b, time, column, column.bed.heat)


def _cell_numbers(column: DiscretizedBed) -> dict[float, int]:
    return {z: k for k, z in enumerate(column.grid.points)}


def _total_voidage(layer: Layer, p: Settings) -> Any:
    eps = p(layer.voidage)
    return eps + (1 - eps) * p(layer.particle_voidage)


def _add_mass_balances(b: Any, time: Any, column: DiscretizedBed) -> None:
    cell_number = _cell_numbers(column)

    @b.Constraint(time, b.gases, b.z)
    def gas_balance(b: Any, t: float, i: Gas, z: float) -> Any:
        state, k = fluxes_at(b, t), cell_number[z]
        layer, N_i = column.layer(k), state.gas_fluxes[i]
        adsorption = state(layer.density) * b.dq[t, i, z] if i in state.cells[k].q else 0
        net_inflow = (N_i[k] - N_i[k + 1]) / state.widths[k]
        return _total_voidage(layer, state) * b.dc[t, i, z] + adsorption == net_inflow

    @b.Constraint(time, b.open_faces)
    def flow(b: Any, t: float, face: float) -> Any:
        return b.N[t, face] == fluxes_at(b, t).pressure_driven_flux(column.grid.faces.index(face))

    @b.Constraint(time, b.adsorbed)
    def uptake(b: Any, t: float, i: Gas, z: float) -> Any:
        state, k = fluxes_at(b, t), cell_number[z]
        cell = state.cells[k]
        k_i = cell(column.layer(k).rates[i])
        return b.dq[t, i, z] == k_i * (state.equilibrium_loadings[k][i] - b.q[t, i, z])

    @b.Constraint(time, b.mixed)
    def mixing(b: Any, t: float, j: int, z: float) -> Any:
        state, k = fluxes_at(b, t), cell_number[z]
        return column.equilibrium(k).residuals(state.cells[k], state.mixture_unknowns(k))[j] == 0


def _add_energy_balance(b: Any, time: Any, column: DiscretizedBed) -> None:
    bed, cell_number = column.bed, _cell_numbers(column)
    heats_by_layer = [heats_of_adsorption(layer) for layer in bed.layers]

    @b.Constraint(time, b.z)
    def heat_balance(b: Any, t: float, z: float) -> Any:
        state, k = fluxes_at(b, t), cell_number[z]
        layer, cell = column.layer(k), state.cells[k]
        H = heats_by_layer[column.layer_numbers[k]]
        cp_g = state(bed.gas_heat_capacity)
        cp_a = cp_g if bed.adsorbed_heat_capacity is None else state(bed.adsorbed_heat_capacity)
        capacity = state(layer.density) * (state(layer.heat_capacity) + cp_a * sum(cell.q.values()))
        capacity += _total_voidage(layer, state) * cp_g * state.total_concentrations[k]
        # N dT/dz = d(N T)/dz - T dN/dz, so each face's temperature counts from the cell's.
        entering, leaving = (
            state.temperature_fluxes[face] - cell.T * state.total_fluxes[face]
            for face in (k, k + 1)
        )
        transport = cp_g * (entering - leaving) / state.widths[k]
        adsorption = state(layer.density) * sum(cell(H[i]) * b.dq[t, i, z] for i in cell.q)
        to_wall = 0
        if isinstance(bed.heat, Wall):
            to_wall = 2 * state(bed.heat.inner_film) * (cell.T - b.Tw[t, z]) / state(bed.radius)
        return capacity * b.dT[t, z] == transport + adsorption - to_wall


def _add_wall_balance(b: Any, time: Any, column: DiscretizedBed, wall: Wall) -> None:
    bed, points, cell_number = column.bed, column.grid.points, _cell_numbers(column)

    @b.Constraint(time, b.z)
    def wall_balance(b: Any, t: float, z: float) -> Any:
        state, k = fluxes_at(b, t), cell_number[z]
        T_w, r_in, dz = b.Tw[t, z], state(bed.radius), state.widths
        from_bed = r_in * state(wall.inner_film) * (state.cells[k].T - T_w)
        exchange = from_bed + state.heat_from_jacket(k)
        heat_gain = 2 * exchange / (state(wall.outer_radius) ** 2 - r_in**2)
        if wall.conductivity is not None:
            for j in (k - 1, k + 1):  # the wall's two ends are at the ambient temperature
                is_cell = 0 <= j < len(points)
                neighbour = b.Tw[t, points[j]] if is_cell else state(ambient_temperature(bed))
                distance = (dz[k] + (dz[j] if is_cell else 0)) / 2
                heat_gain += state(wall.conductivity) * (neighbour - T_w) / (distance * dz[k])
        return state(wall.heat_capacity) * b.dTw[t, z] == heat_gain
