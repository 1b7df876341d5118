"""Each controller shows, documents and passes on all the options that the two share."""

import inspect

import pytest

import pyomo_rc as rc

SHARED = dict(list(inspect.signature(rc.Controller).parameters.items())[1:])
GOALS = {
    rc.RepetitiveController: {"setpoints": {"mean": 1}},
    rc.EconomicController: {"maximize": lambda v: v["mean"]},
}
each_controller = pytest.mark.parametrize("kind", GOALS, ids=lambda kind: kind.__name__)


@each_controller
def test_help_shows_every_option_with_its_default(kind):
    parameters = inspect.signature(kind).parameters
    assert {name: parameters.get(name) for name in SHARED} == SHARED
    assert [name for name in parameters if f"\n    {name}: " not in inspect.getdoc(kind)] == []


@each_controller
def test_every_shared_option_reaches_the_base_class(kind, linear, monkeypatch):
    received = {}
    monkeypatch.setattr(rc.Controller, "__init__", lambda *_, **options: received.update(options))
    options = {name: object() for name in SHARED}
    options |= {"manipulate": ["feed"], "limits": {"end": (0, 2)}, "bounds": {"feed": (0, 3)}}
    kind(linear, **GOALS[kind], **options)
    assert received == options


@each_controller
def test_passing_the_displayed_defaults_changes_nothing(kind, tank):
    parameters = inspect.signature(kind).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    plain, explicit = kind(tank, **GOALS[kind]), kind(tank, **defaults | GOALS[kind])
    plain.step({"mean": 0.6})
    explicit.step({"mean": 0.6})
    assert explicit.plan.inputs.equals(plain.plan.inputs)


@each_controller
def test_an_unknown_option_is_answered_with_the_nearest_one(kind, linear):
    with pytest.raises(rc.ModelError, match="Unknown option 'horizn'. Did you mean 'horizon'"):
        kind(linear, **GOALS[kind], horizn=3)
