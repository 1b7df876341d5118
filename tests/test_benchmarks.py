"""The benchmarks are too slow for the tests. These keep them runnable and documented."""

import importlib
import re

import pytest

from tests.benchmarks import __main__ as runner
from tests.benchmarks.mutations import MUTATIONS
from tests.support.models import ROOT


def test_the_manual_lists_the_benchmarks_that_the_one_command_runs():
    page = (ROOT / "docs/performance.md").read_text(encoding="utf-8")
    table = page.split("## Running the benchmarks")[1]
    first_cells = " ".join(re.findall(r"^\| (`[^|]+)\|", table, flags=re.M))
    assert sorted(re.findall(r"`(\w+)`", first_cells)) == runner.names()


@pytest.mark.parametrize("name", sorted(set(runner.names()) - set(runner.NEEDS)))
def test_a_benchmark_can_be_imported_without_running(name, capsys):
    importlib.import_module(f"tests.benchmarks.{name}")
    assert capsys.readouterr().out == ""


def test_each_mutation_finds_its_line_and_its_tests():
    for name, original, _, tests in MUTATIONS:
        assert original in (ROOT / "pyomo_rc" / name).read_text(encoding="utf-8"), name
        assert all((ROOT / "tests" / path).exists() for path in tests.split()), tests


def test_the_runner_reports_a_benchmark_that_fails(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(runner, "OUTPUT", tmp_path)
    monkeypatch.setattr(runner, "names", lambda: ["absent"])
    with pytest.raises(SystemExit, match="1"):
        runner.main([])
    assert "absent: FAILED" in capsys.readouterr().out
    assert "No module named" in (tmp_path / "absent.txt").read_text(encoding="utf-8")
