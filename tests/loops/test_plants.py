"""The `Plant` protocol: one required method, and optional members that the loops look up."""

import dataclasses
import pydoc
import types
import typing

import pandas as pd
import pytest

import pyomo_rc as rc

OPTIONAL = ["read", "change", "applied", "metered", "sampled", "cycle", "counter"]


class Minimal:
    def advance(self, inputs):
        return {"mean": 0.7}


class MinimalSubclass(rc.Plant):
    def advance(self, inputs):
        return {"mean": 0.7}


def controller_of(tank, **options):
    return rc.RepetitiveController(tank, setpoints={"mean": 0.7}, **options)


def test_help_documents_each_optional_member():
    text = pydoc.plain(pydoc.render_doc(rc.Plant))
    for name in OPTIONAL:
        summary = getattr(rc.Plant, name).__doc__.splitlines()[0]
        assert summary.startswith("Optional") and summary in text


def test_only_advance_is_required():
    @typing.runtime_checkable
    class Closable(rc.Plant, typing.Protocol):
        def close(self): ...

    assert isinstance(Minimal(), rc.Plant) and issubclass(Minimal, rc.Plant)
    assert isinstance(types.SimpleNamespace(advance=print), rc.Plant)
    assert isinstance(types.SimpleNamespace(advance=print, close=print), Closable)
    assert not isinstance(types.SimpleNamespace(read=print), rc.Plant)


def test_a_subclass_inherits_no_optional_member():
    @dataclasses.dataclass
    class Numbered(MinimalSubclass):
        cycle: int  # an inherited member would become its default
        name: str

    assert Numbered(3, "A").cycle == 3
    assert not any(hasattr(MinimalSubclass(), name) for name in OPTIONAL)


@pytest.mark.parametrize("kind", [Minimal, MinimalSubclass])
def test_both_loops_run_a_plant_that_has_only_advance(tank, tmp_path, kind):
    run = rc.run_closed_loop(kind(), controller_of(tank, in_cycle=True), cycles=2)
    assert run.outputs["mean"].tolist() == [0.7, 0.7]
    rc.run_live(kind(), controller_of(tank), tmp_path, cycles=2)
    assert rc.read_data(tmp_path / "record.csv", tank).index.tolist() == [0, 1]
    events = {1: rc.Change(parameters={"k": 2})}
    with pytest.raises(rc.ModelError, match="no change"):
        rc.run_closed_loop(kind(), controller_of(tank), cycles=2, events=events)


def test_applied_and_metered_may_be_series(tank, tmp_path):
    plant = Minimal()
    plant.applied = pd.Series({"feed[0]": 1.5, "feed[1]": 1.5})
    plant.metered = pd.Series({"feed[0]": 1.51})
    assert len(rc.run_closed_loop(plant, controller_of(tank), cycles=2).outputs) == 2
    rc.run_live(plant, controller_of(tank), tmp_path, cycles=1)
    record = pd.read_csv(tmp_path / "record.csv", skiprows=1)
    assert record.loc[0, ["feed[0]", "feed[1]"]].tolist() == [1.51, 1.5]
