"""A checkpoint has the names of the stored format, whatever the Python names are."""

import dataclasses
import json

import pytest

from pyomo_rc.control.stored_names import RECORDS
from tests.support import models, stored

FIXTURES = models.DATA / "format_3"
KINDS = ["controller", "optimizer"]
# Optional keys of format 3 that its fixtures do not have. List a new field here.
ADDED_KEYS = {
    ("ControllerState", "forecast"),
    ("EstimatorState", "meter_offsets"),
    ("Schedule", "cycles"),
    ("Schedule", "values"),
}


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


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_is_written_with_the_keys_of_the_fixture(kind, tmp_path):
    controller = stored.controller(kind)
    controller.restore(FIXTURES / f"{kind}.json")
    controller.save(tmp_path / "copy.json")
    written, fixture = read(tmp_path / "copy.json"), read(FIXTURES / f"{kind}.json")
    assert written.keys() == fixture.keys()
    assert written["structure"] == fixture["structure"]
    assert set(record_keys(written)) == set(record_keys(fixture)) | ADDED_KEYS


def test_the_fixtures_and_the_additions_pin_every_stored_key():
    pinned = set().union(*(record_keys(read(FIXTURES / f"{kind}.json")) for kind in KINDS))
    in_table = {(name, key) for name, record in RECORDS.items() for key in record.fields}
    assert in_table <= pinned | ADDED_KEYS


@pytest.mark.parametrize("name", RECORDS)
def test_every_field_of_a_record_has_a_stored_name(name):
    cls, fields = RECORDS[name]
    assert sorted(fields.values()) == sorted(field.name for field in dataclasses.fields(cls))
