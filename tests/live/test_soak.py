"""Random faults in a loop that runs by the clock. `tests.benchmarks.live` runs it for longer."""

import pytest

from tests.support import soak

slow = pytest.mark.slow


@slow
def test_a_short_soak(tmp_path):
    run = soak.Soak(1, tmp_path)
    findings = run.run(60, chance=0.3)
    assert all(run.faults.values()) and findings["recorded cycles"] > 25
    assert not any(value for value in findings.values() if isinstance(value, list)), findings
