"""Run a named scenario, print its summary and save its figure: python -m flowsheets --help."""

import argparse
import importlib
import io
import sys
from collections.abc import Sequence
from pathlib import Path

import pyomo_rc as rc


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    parser = argparse.ArgumentParser(
        prog="python -m flowsheets", description="Run a scenario of a reference plant."
    )
    parser.add_argument(
        "plant", nargs="?", default="smb", choices=["smb", "catofin", "reverse_flow", "psa"]
    )
    parser.add_argument("scenario", nargs="?", help="default: the first that --list shows")
    parser.add_argument("--list", action="store_true", help="list the plant's scenarios")
    parser.add_argument("--figure", type=Path, help="where to save it; default: PLANT_SCENARIO.png")
    options = parser.parse_args(arguments)
    plant = importlib.import_module(f"flowsheets.{options.plant}")
    if options.list:
        for name, function in plant.SCENARIOS.items():
            print(f"{name:24}{function.__doc__.splitlines()[0]}")
        return 0
    name = options.scenario or next(iter(plant.SCENARIOS))
    path = options.figure or Path(f"{options.plant}_{name}.png")
    if not path.parent.is_dir() or path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        parser.error(
            f"--figure needs a .png, .pdf, .svg or .jpg file in an existing folder, not {path}"
        )
    try:
        outcome = plant.scenario(name)
        for label, result in outcome.results.items():
            if isinstance(result, rc.CSS):
                print(f"{label}: {result}\n")
        print(outcome.summary.to_string(float_format="{:.5g}".format))
        outcome.figure.savefig(path, dpi=110)
    except (rc.Error, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    print(f"\nSaved {path}")
    return 0


if __name__ == "__main__":
    for stream in (sys.stdout, sys.stderr):  # a console may lack characters such as ³
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    sys.exit(main())
