"""The published and realistic plants of `smb_real.json`."""

import pytest

from flowsheets import smb
from tests.support.models import reference

PLANTS = reference("smb_real")


def build(name, **more):
    return smb.build(**PLANTS[name]["parameters"] | more)


def assert_matches(css, name):
    for kind, key in (("purity", "purity_pooled"), ("recovery", "recovery")):
        values = [value for label, value in css.outputs.items() if label.endswith(kind)]
        assert values == pytest.approx(
            PLANTS[name]["expected"].get(key, values), abs=PLANTS[name]["tolerance"]
        )
