"""A checkpoint has the names of the stored format, whatever the Python names are."""

import dataclasses
import json

import pytest

from pyomo_rc.control.stored_names import RECORDS
from tests.support import models, stored

FIXTURES = models.DATA / "format_3"
KINDS = ["controller", "optimizer"]
# Keys that no fixture has, since they were added later. List a new field here, as (record, key).
ADDED_KEYS = set()


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))["data"]


def record_keys(item):
    """Yield (name, key) for each key of each record in a file's data."""
    if isinstance(item, dict):
        if "is" in item:
            yield from ((item["is"], key) for key in item if key != "is")
        item = list(item.values())
    if isinstance(item, list):
        for part in item:
            yield from record_keys(part)


def pinned_keys():
    files = [FIXTURES / f"{name}.json" for name in (*KINDS, "controller_with_forecast")]
    return ADDED_KEYS.union(*(record_keys(read(path)) for path in files))


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_is_written_with_the_keys_of_the_fixture(kind, tmp_path):
    controller = stored.controller(kind)
    controller.restore(FIXTURES / f"{kind}.json")
    controller.save(tmp_path / "copy.json")
    written, fixture = read(tmp_path / "copy.json"), read(FIXTURES / f"{kind}.json")
    assert written.keys() == fixture.keys()
    assert written["structure"] == fixture["structure"]
    assert set(record_keys(fixture)) <= set(record_keys(written)) <= pinned_keys()


def test_the_fixtures_and_the_additions_pin_every_stored_key():
    in_table = {(name, key) for name, record in RECORDS.items() for key in record.fields}
    assert in_table <= pinned_keys()


@pytest.mark.parametrize("name", RECORDS)
def test_every_field_of_a_record_has_a_stored_name(name):
    cls, fields = RECORDS[name]
    assert sorted(fields.values()) == sorted(field.name for field in dataclasses.fields(cls))
