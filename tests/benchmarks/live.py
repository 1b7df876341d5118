"""The live loop: a soak with faults and kills, and the cost of a cycle in an old folder.

The arguments are the soak's cycles (500), its seed (0), and the percentage of the time for which
the loop's process is suspended (0).
"""

import logging
import sys
import tempfile
import time
from pathlib import Path

import pyomo_rc as rc
from tests.support import models
from tests.support.soak import Soak

OLD = 100_000


def seconds_per_cycle(age):
    """With the restart, over 200 cycles."""
    tank = models.reacting_tank()
    plant = rc.SimulatedPlant(tank)

    def run(folder, cycles):
        controller = rc.RepetitiveController(tank, setpoints={"mean": 0.7})
        rc.run_live(plant, controller, folder, cycles=cycles)

    with tempfile.TemporaryDirectory() as folder:
        run(folder, 60)
        record = Path(folder) / "record.csv"
        title, header, *rows = record.read_text().splitlines(keepends=True)
        record.write_text("".join([title, header, *rows[:1] * age, *rows]))
        began = time.perf_counter()
        run(folder, 200)
        return (time.perf_counter() - began) / 200


def main(cycles=500, seed=0, starved=0):
    young, old = seconds_per_cycle(0), seconds_per_cycle(OLD)
    print(f"A cycle takes {young * 1e3:.1f} ms, and {old / young:.2f} times that after {OLD} more")
    with tempfile.TemporaryDirectory() as folder:
        soak = Soak(seed, folder)
        for name, value in (soak.run(cycles, starved=starved / 100) | soak.faults).items():
            print(f"{name}: {value}")


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    main(*map(int, sys.argv[1:]))
