"""A checkpoint has the names of the stored format, whatever the Python names are."""

import dataclasses
import json

import pytest

from pyomo_rc.control.stored_names import RECORDS
from tests.support import models, stored

FIXTURES = models.DATA / "format_3"
KINDS = ["controller", "optimizer"]


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))["data"]


def record_keys(item):
    """Yield the name of each record in a file's data, with the keys that it has."""
    if isinstance(item, dict):
        if "is" in item:
            yield item["is"], frozenset(item) - {"is"}
        item = list(item.values())
    if isinstance(item, list):
        for part in item:
            yield from record_keys(part)


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_is_written_with_the_keys_of_the_fixture(kind, tmp_path):
    controller = stored.controller(kind)
    controller.restore(FIXTURES / f"{kind}.json")
    controller.save(tmp_path / "copy.json")
    written, fixture = read(tmp_path / "copy.json"), read(FIXTURES / f"{kind}.json")
    assert written.keys() == fixture.keys()
    assert written["structure"] == fixture["structure"]
    assert set(record_keys(written)) == set(record_keys(fixture))


def test_the_record_that_the_fixtures_lack_keeps_its_keys():
    in_fixtures = {name for k in KINDS for name, _ in record_keys(read(FIXTURES / f"{k}.json"))}
    assert RECORDS.keys() - in_fixtures <= {"Hypothesis"}
    assert list(RECORDS["Hypothesis"].fields) == ["fit", "may_merge", "hurried"]


@pytest.mark.parametrize("name", RECORDS)
def test_every_field_of_a_record_has_a_stored_name(name):
    cls, fields = RECORDS[name]
    assert sorted(fields.values()) == sorted(field.name for field in dataclasses.fields(cls))
