"""Cycle an SMB in CADET-Core. Needs Python 3.12 or later and: pip install cadet-core h5py"""

import os
import subprocess
import tempfile
from pathlib import Path

import cadet_core
import h5py
import numpy as np

from tests.benchmarks import timed

INTERVALS = 100


def _column(p, elements, degree):
    henry, count = np.array(p["henry"]), len(p["henry"])
    rate = np.array(p.get("mass_transfer", [1.0] * count))
    if "affinity" in p:
        binding = {
            "MCL_KA": rate * p["affinity"],
            "MCL_KD": rate,
            "MCL_QMAX": henry / p["affinity"],
        }
    else:
        binding = {"LIN_KA": rate * henry, "LIN_KD": rate}
    binding["IS_KINETIC"] = int("mass_transfer" in p)
    grid = {
        "SPATIAL_METHOD": "DG",
        "NELEM": elements,
        "POLYDEG": degree,
        "EXACT_INTEGRATION": 0,
        "USE_ANALYTIC_JACOBIAN": 1,
    }
    return {
        "UNIT_TYPE": "LUMPED_RATE_MODEL_WITHOUT_PORES",
        "ADSORPTION_MODEL": "MULTI_COMPONENT_LANGMUIR" if "affinity" in p else "LINEAR",
        "NBOUND": [1] * count,
        "COL_LENGTH": p["length"],
        "CROSS_SECTION_AREA": p["area"],
        "TOTAL_POROSITY": p["porosity"],
        "COL_DISPERSION": p["dispersion"],
        "VELOCITY": 1.0,
        "INIT_C": np.zeros(count),
        "INIT_Q": np.zeros(count),
        **{f"adsorption/{key}": value for key, value in binding.items()},
        **{f"discretization/{key}": value for key, value in grid.items()},
    }


def _source(concentrations):
    higher = {
        f"sec_000/{order}_COEFF": np.zeros(len(concentrations)) for order in ("LIN", "QUAD", "CUBE")
    }
    return {
        "UNIT_TYPE": "INLET",
        "INLET_TYPE": "PIECEWISE_CUBIC_POLY",
        "sec_000/CONST_COEFF": concentrations,
        **higher,
    }


def _pipes(p, shift):
    """Units 0 to 3 are desorbent, extract, feed and raffinate; the columns follow."""
    flows = [p["Q_I"], p["Q_II"], p["Q_II"] + p["Q_F"], p["Q_I"] - p["Q_D"]]
    zones = np.repeat(range(4), p["layout"])
    ring = 4 + np.roll(range(len(zones)), -shift)
    pipes = []
    for place, zone in enumerate(zones):
        before, own, gained = ring[place - 1], ring[place], flows[zone] - flows[zones[place - 1]]
        pipes.append((before, own, flows[zone] - max(gained, 0)))
        if zone != zones[place - 1]:
            pipes.append((zone, own, gained) if zone % 2 == 0 else (before, zone, -gained))
    return np.ravel([(source, target, -1, -1, flow) for source, target, flow in pipes])


def cycle(p, switches, elements, degree, tolerance):
    """The solver's seconds, and the pooled purities of the last period."""
    count, columns = len(p["henry"]), sum(p["layout"])
    sink = {"UNIT_TYPE": "OUTLET"}
    units = [
        _source(np.zeros(count)),
        sink,
        _source(p["feed"]),
        sink,
        *[_column(p, elements, degree)] * columns,
    ]
    entries = {
        "model/NUNITS": len(units),
        "model/connections/NSWITCHES": columns,
        "model/solver/GS_TYPE": 1,
        "model/solver/MAX_KRYLOV": 0,
        "model/solver/MAX_RESTARTS": 10,
        "model/solver/SCHUR_SAFETY": 1e-8,
        "solver/NTHREADS": 1,
        "solver/USER_SOLUTION_TIMES": p["switch_time"]
        * (switches - 1 + np.linspace(0, 1, INTERVALS + 1)),
        "solver/sections/NSEC": switches,
        "solver/sections/SECTION_TIMES": p["switch_time"] * np.arange(switches + 1),
        "solver/sections/SECTION_CONTINUITY": [0] * (switches - 1),
        "return/SPLIT_COMPONENTS_DATA": 0,
        "return/SPLIT_PORTS_DATA": 0,
    }
    integrator = {
        "RELTOL": tolerance,
        "ABSTOL": tolerance / 100,
        "ALGTOL": 1e-10,
        "INIT_STEP_SIZE": 1e-6,
        "MAX_STEPS": 10**5,
    }
    entries |= {f"solver/time_integrator/{key}": value for key, value in integrator.items()}
    for k, unit in enumerate(units):
        entries |= {
            f"model/unit_{k:03}/{key}": value for key, value in (unit | {"NCOMP": count}).items()
        }
        entries[f"return/unit_{k:03}/WRITE_SOLUTION_OUTLET"] = 1
    for shift in range(columns):  # CADET repeats this list
        entries[f"model/connections/switch_{shift:03}/SECTION"] = shift
        entries[f"model/connections/switch_{shift:03}/CONNECTIONS"] = _pipes(p, shift)
    with tempfile.TemporaryDirectory() as folder:
        path, program = Path(folder) / "smb.h5", Path(cadet_core.__file__).parent / "bin/cadet-cli"
        with h5py.File(path, "w") as file:
            for key, value in entries.items():
                file[f"input/{key}"] = np.bytes_(value) if isinstance(value, str) else value
        seconds, _ = timed(
            subprocess.run,
            [program, path],
            check=True,
            capture_output=True,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
        )
        with h5py.File(path) as file:
            drawn = 4 + (np.cumsum(p["layout"])[::2] + switches - 2) % columns
            outlets = [file[f"output/solution/unit_{k:03}/SOLUTION_OUTLET"][()] for k in drawn]
    extract, raffinate = np.r_[1, np.resize([4, 2], INTERVALS - 1), 1] @ np.array(outlets)
    return seconds, [extract[0] / extract.sum(), raffinate[-1] / raffinate.sum()]
