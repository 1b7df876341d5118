"""Cycle an SMB in CADET-Core. Needs Python 3.12 or later and: pip install cadet-core h5py

A plant is a dict as in `smb_real.json`. Only the time of CADET's solver program is counted.
"""

import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import cadet_core
import h5py
import numpy as np

from tests.benchmarks import timed


@dataclass(frozen=True)
class Grid:
    """`intervals` are those of Simpson's rule over a period."""

    elements: int
    degree: int
    tolerance: float
    intervals: int = 100


def _binding(p):
    henry = np.array([site["henry"] for site in p["sites"]], float)
    rate = np.ones_like(henry) * p.get("mass_transfer", 1.0)
    if "affinity" not in p["sites"][0]:
        return "LINEAR", {"LIN_KA": rate * henry, "LIN_KD": rate}
    affinity = np.array([site["affinity"] for site in p["sites"]], float)
    model, prefix = ("LANGMUIR", "MCL") if len(henry) == 1 else ("BILANGMUIR", "MCBL")
    terms = {"KA": affinity, "KD": rate}
    if "mass_transfer" in p:
        model, prefix, terms = f"{model}_LDF", f"{prefix}LDF", {"KEQ": affinity, "KKIN": rate}
    terms["QMAX"] = henry / affinity
    return f"MULTI_COMPONENT_{model}", {f"{prefix}_{key}": value for key, value in terms.items()}


def _column(p, grid, flow):
    (model, terms), count, sites = _binding(p), len(p["feed"]), len(p["sites"])
    speed = flow / (p["area"] * p["porosity"])
    return {
        "UNIT_TYPE": "LUMPED_RATE_MODEL_WITHOUT_PORES",
        "ADSORPTION_MODEL": model,
        "NBOUND": [sites] * count,
        "COL_LENGTH": p["length"],
        "CROSS_SECTION_AREA": p["area"],
        "TOTAL_POROSITY": p["porosity"],
        "COL_DISPERSION": speed * p["length"] / p["peclet"] if "peclet" in p else p["dispersion"],
        "VELOCITY": 1.0,
        "INIT_C": np.zeros(count),
        "INIT_Q": np.zeros(count * sites),
        "adsorption/IS_KINETIC": int("mass_transfer" in p),
        **{f"adsorption/{key}": value.ravel() for key, value in terms.items()},
        "discretization/SPATIAL_METHOD": "DG",
        "discretization/NELEM": grid.elements,
        "discretization/POLYDEG": grid.degree,
        "discretization/EXACT_INTEGRATION": 0,
        # For the driving-force isotherms, its automatic Jacobian is the faster one.
        "discretization/USE_ANALYTIC_JACOBIAN": int(not model.endswith("LDF")),
    }


def _source(concentrations):
    higher = {f"sec_000/{order}_COEFF": 0 * concentrations for order in ("LIN", "QUAD", "CUBE")}
    kind = {"UNIT_TYPE": "INLET", "INLET_TYPE": "PIECEWISE_CUBIC_POLY"}
    return kind | higher | {"sec_000/CONST_COEFF": concentrations}


def _gains(p):
    """What each port adds to the flow."""
    return np.array(p["zone_flows"]) - np.roll(p["zone_flows"], 1)


def _pipes(p, shift):
    """The first units are the ports; the columns follow."""
    flows, gains = p["zone_flows"], _gains(p)
    zones = np.repeat(range(len(flows)), p["layout"])
    ring, pipes = len(flows) + np.roll(range(len(zones)), -shift), []
    for place, zone in enumerate(zones):
        before, unit, gain = ring[place - 1], ring[place], gains[zone] * (zone != zones[place - 1])
        pipes.append((before, unit, flows[zone] - max(gain, 0)))
        if gain:
            pipes.append((zone, unit, gain) if gain > 0 else (before, zone, -gain))
    return np.ravel([(source, target, -1, -1, flow) for source, target, flow in pipes])


def _entries(p, grid, switches, states, periods_read):
    feed, ports, count = np.array(p["feed"], float), len(p["layout"]), sum(p["layout"])
    units = [
        _source(feed * bool(k)) if g > 0 else {"UNIT_TYPE": "OUTLET"}
        for k, g in enumerate(_gains(p))
    ]
    for k, flow in enumerate(np.repeat(p["zone_flows"], p["layout"])):
        units.append(_column(p, grid, flow) | ({} if states is None else {"INIT_STATE": states[k]}))
    read = np.linspace(switches - periods_read, switches, grid.intervals * periods_read + 1)
    entries = {
        "model/NUNITS": len(units),
        "model/connections/NSWITCHES": min(count, switches),
        "model/solver/GS_TYPE": 1,
        "model/solver/MAX_KRYLOV": 0,
        "model/solver/MAX_RESTARTS": 10,
        "model/solver/SCHUR_SAFETY": 1e-8,
        "solver/NTHREADS": 1,
        "solver/USER_SOLUTION_TIMES": p["switch_time"] * read,
        "solver/sections/NSEC": switches,
        "solver/sections/SECTION_TIMES": p["switch_time"] * np.arange(switches + 1.0),
        "solver/sections/SECTION_CONTINUITY": [0] * max(switches - 1, 1),
        "solver/time_integrator/RELTOL": grid.tolerance,
        "solver/time_integrator/ABSTOL": grid.tolerance * feed.max() / 10,
        "solver/time_integrator/ALGTOL": 1e-10,
        "solver/time_integrator/INIT_STEP_SIZE": 1e-7 * p["switch_time"],
        "solver/time_integrator/MAX_STEPS": 10**6,
        "return/SPLIT_COMPONENTS_DATA": 0,
        "return/SPLIT_PORTS_DATA": 0,
    }
    for k, unit in enumerate(units):
        entries |= {
            f"model/unit_{k:03}/{key}": value
            for key, value in (unit | {"NCOMP": len(feed)}).items()
        }
        entries |= {
            f"return/unit_{k:03}/WRITE_SOLUTION_{key}": int(k >= ports)
            for key in ("OUTLET", "LAST_UNIT")
        }
    for shift in range(min(count, switches)):  # CADET repeats this list
        entries[f"model/connections/switch_{shift:03}/SECTION"] = shift
        entries[f"model/connections/switch_{shift:03}/CONNECTIONS"] = _pipes(p, shift)
    return entries


def cycle(p, grid, switches, states=None, periods_read=1):
    """The seconds, the pooled purities of the last periods, and the columns' states by position.

    With a Peclet number, a column's dispersion is right for one switch only.
    """
    ports, count, gases = len(p["layout"]), sum(p["layout"]), len(p["feed"])
    with tempfile.TemporaryDirectory() as folder:
        path, program = Path(folder) / "smb.h5", Path(cadet_core.__file__).parent / "bin/cadet-cli"
        with h5py.File(path, "w") as file:
            for key, value in _entries(p, grid, switches, states, periods_read).items():
                file[f"input/{key}"] = np.bytes_(value) if isinstance(value, str) else value
        options = {
            "check": True,
            "capture_output": True,
            "env": os.environ | {"OMP_NUM_THREADS": "1"},
        }
        seconds, _ = timed(subprocess.run, [program, path], **options)
        with h5py.File(path) as file:
            columns = [file[f"output/solution/unit_{ports + k:03}"] for k in range(count)]
            outlets = np.array([column["SOLUTION_OUTLET"] for column in columns])
            ends = np.array([column["LAST_STATE_Y"][gases:] for column in columns])
    drawn = np.cumsum([-1, *p["layout"][:-1]])[_gains(p) < 0]
    simpson, purities = np.r_[1, np.resize([4, 2], grid.intervals - 1), 1], []
    for k in range(periods_read):
        column = (drawn + switches - periods_read + k) % count
        masses = simpson @ outlets[column, k * grid.intervals : (k + 1) * grid.intervals + 1]
        wanted = np.linspace(0, gases - 1, len(drawn)).round().astype(int)
        purities.append(masses[range(len(drawn)), wanted] / masses.sum(axis=1))
    return seconds, np.array(purities), np.roll(ends, -switches, axis=0)


def accelerated(p, grid, memory, is_right, most=120):
    """Anderson's method after two plain rotations. The seconds until the purities stay right."""
    states, spent, hits, pairs = None, 0.0, [], []
    for period in range(most):
        try:
            seconds, (purities,), ends = cycle(p, grid, 1, states)
        except subprocess.CalledProcessError:  # the mixed state was not physical
            states, pairs = pairs[-1][0].reshape(len(states), -1), []
            continue
        hits = [*hits, spent + seconds] if is_right(purities) else []
        if len(hits) == 2:
            return hits[0]
        spent += seconds
        if period >= 2 * sum(p["layout"]):
            pairs = [*pairs[1 - memory :], (ends.ravel(), (ends - states).ravel())]
            images, gaps = (np.diff(history, axis=0) for history in zip(*pairs, strict=True))
            shares = np.linalg.lstsq(gaps.T, pairs[-1][1], rcond=1e-8)[0]
            ends = np.maximum(ends - (shares @ images).reshape(ends.shape), min(ends.min(), 0))
        states = ends
    return np.nan
