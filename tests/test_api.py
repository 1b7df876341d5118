"""The public API stays as it is, and importing it is light and quiet."""

import subprocess
import sys

import pytest

import pyomo_rc as rc
from tests.models import DATA, ROOT
from tests.public_api import MODULES, public


def test_the_public_signatures_are_pinned():
    """A released line may only gain keyword arguments with defaults."""
    assert [line for *_, line in public()] == (DATA / "api.txt").read_text(
        encoding="utf-8"
    ).splitlines()


def test_everything_public_is_documented():
    assert [name for name, item, _ in public() if not item.__doc__] == []
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for module in MODULES for name in module.__all__ if f"`{name}`" not in page] == []


def test_all_errors_share_a_base():
    assert all(
        issubclass(kind, rc.Error)
        for kind in (rc.ModelError, rc.ConvergenceError, rc.InfeasibleError, rc.DataError)
    )


@pytest.mark.slow
def test_the_library_prints_nothing_and_loads_neither_idaes_nor_matplotlib():
    script = """
import sys
import pyomo_rc as rc
from tests import models
tank = models.reacting_tank()
rc.optimize_css(tank, maximize=lambda v: v["mean"], free=["feed"])
rc.run_closed_loop(tank, rc.RepetitiveController(tank, setpoints={"mean": 9}), cycles=200)
print([name for name in ("idaes", "matplotlib") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")
