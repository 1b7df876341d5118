"""The plants' named scenarios, whose results and figures their pages show.

The arguments name plants, or single scenarios as PLANT:NAME. By default all run. The figures go to
build/benchmarks/.
"""

import importlib
import sys

import matplotlib.pyplot as plt

from tests.benchmarks import show, timed
from tests.support.models import ROOT

PLANTS = ["smb", "catofin", "reverse_flow", "psa"]
FIGURES = ROOT / "build/benchmarks"


def run(plant_name, only=""):
    plant = importlib.import_module(f"flowsheets.{plant_name}")
    for name in [only] if only else plant.SCENARIOS:
        seconds, outcome = timed(plant.scenario, name)
        print(f"{plant_name} {name}: {seconds:.0f} s")
        show(outcome.summary)
        outcome.figure.savefig(FIGURES / f"{plant_name}_{name}.png", dpi=110)
        plt.close(outcome.figure)


if __name__ == "__main__":
    FIGURES.mkdir(parents=True, exist_ok=True)
    for argument in sys.argv[1:] or PLANTS:
        run(*argument.split(":"))
