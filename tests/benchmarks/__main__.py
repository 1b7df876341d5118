"""Run every benchmark behind a figure in the manual: python -m tests.benchmarks [NAME ...]

Each runs in a process of its own, one after the other, so that none disturbs another's timings. Its
output goes to build/benchmarks/NAME.txt. One that fails does not stop the others.
"""

import importlib.util
import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
OUTPUT = ROOT / "build/benchmarks"
LIBRARIES = {"cadet"}
"""Modules here that benchmarks import, and that measure nothing themselves."""
NEEDS = {"versus_cadet": "cadet_core"}


def names():
    modules = (path.stem for path in sorted(Path(__file__).parent.glob("[a-z]*.py")))
    return [name for name in modules if name not in LIBRARIES]


def run(name):
    """Whether the benchmark ran to its end."""
    if name in NEEDS and importlib.util.find_spec(NEEDS[name]) is None:
        print(f"{name}: NOT RUN, since {NEEDS[name]} is not installed; see docs/performance.md")
        return False
    began = time.perf_counter()
    with (OUTPUT / f"{name}.txt").open("w", encoding="utf-8") as output:
        status = subprocess.run(
            [sys.executable, "-m", f"tests.benchmarks.{name}"],
            cwd=ROOT,
            env=os.environ | {"MPLBACKEND": "Agg"},
            stdout=output,
            stderr=subprocess.STDOUT,
        ).returncode
    outcome = "done" if status == 0 else f"FAILED with status {status}"
    print(f"{name}: {outcome} after {time.perf_counter() - began:.0f} s", flush=True)
    return status == 0


def main(chosen):
    if unknown := [name for name in chosen if name not in names()]:
        sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from {', '.join(names())}.")
    OUTPUT.mkdir(parents=True, exist_ok=True)
    print(f"The results go to {OUTPUT}", flush=True)
    completed = [run(name) for name in chosen or names()]
    sys.exit(0 if all(completed) else 1)


if __name__ == "__main__":
    main(sys.argv[1:])
