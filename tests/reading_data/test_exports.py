"""However a run is exported, the reader gives the clean table or names the cause."""

import numpy as np
import pytest

from tests.support import exports


@pytest.mark.parametrize("seed", range(100))
def test_no_export_is_misread_in_silence(seed):
    outcome, message = exports.judge(seed)
    assert outcome != "wrong", f"{exports.export(seed).forms}: {message}"


def test_a_shift_by_one_cycle_is_beyond_the_tolerance():
    for case in map(exports.export, range(20)):
        steps = case.clean[exports.OUTPUTS].diff().dropna()
        assert np.all(steps > 2 * case.tolerance[exports.OUTPUTS])
