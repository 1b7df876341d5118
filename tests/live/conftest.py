import pytest

from tests.live.rig import Rig
from tests.support.plc import FEEDS, Plc


@pytest.fixture(scope="package")
def plc():
    """One server for all tests, since it takes seconds to start."""
    with Plc() as server:
        yield server


@pytest.fixture
def rig(tank, plc, tmp_path):
    plc.refused = set()
    plc.jams = False
    plc.moves = []
    plc.set(**dict.fromkeys(FEEDS, 1.0), auto=True, target=0.7, most=9.0, count=0)
    return Rig(tank, plc, tmp_path / "tank")
