"""The public API stays as it is, and importing it is light and quiet."""

import doctest
import subprocess
import sys

import pytest

import pyomo_rc as rc
from tests.support.models import DATA, ROOT
from tests.support.public_api import MODULES, omissions, public


def test_the_public_signatures_are_pinned():
    """A released line may only gain keyword arguments with defaults."""
    assert [line for *_, line in public()] == (DATA / "api.txt").read_text(
        encoding="utf-8"
    ).splitlines()


def test_docstrings_describe_arguments_results_and_errors():
    gaps = {name: missing for name, item, _ in public() if (missing := omissions(item))}
    assert gaps == {}


def test_an_undocumented_argument_is_found():
    def scale(value, factor=2) -> float:
        """Scale a value.

        Args:
            value: Any number.
        """
        raise NotImplementedError

    assert omissions(scale) == ["the argument factor", "Returns", "Raises"]


WITH_EXAMPLES = {name: item for name, item, _ in public() if ">>>" in (item.__doc__ or "")}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(WITH_EXAMPLES[name].__doc__, {}, name, name, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(examples).failed == 0


def test_the_manual_lists_every_public_name():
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
from tests.support import models
tank = models.reacting_tank()
rc.optimize_css(tank, maximize=lambda v: v["mean"], free=["feed"])
rc.run_closed_loop(tank, rc.RepetitiveController(tank, setpoints={"mean": 9}), cycles=200)
print([name for name in ("idaes", "matplotlib") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")
