"""Break ten central lines, one at a time in a copy of the project, and see a test fail for each."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.models import ROOT

# The file, what is replaced by what, and the tests that must notice.
MUTATIONS = [
    (
        "estimation/gauss_newton.py",
        "trajectory.ends[1] + linearized.end_jacobian @ posterior.step",
        "trajectory.ends[1]",
        "estimation control",
    ),
    (
        "estimation/augmented.py",
        "return readings + self.bias(z)",
        "return readings",
        "estimation control",
    ),
    (
        "estimation/regression.py",
        "reading_jacobian[present] / self._noise[present, None]",
        "reading_jacobian[present]",
        "estimation control",
    ),
    (
        "control/qp.py",
        "np.diag(hessian) / 2",
        "np.diag(hessian) / 4",
        "control/test_tracking.py control/test_moves.py",
    ),
    (
        "control/moves.py",
        "np.tile(self.max_move / self.scale, self.control_horizon)",
        "np.tile(2 * self.max_move / self.scale, self.control_horizon)",
        "control/test_moves.py control/test_tracking.py",
    ),
    (
        "control/limits.py",
        "self._back_off_sigmas * total_std",
        "0 * total_std",
        "control/test_economics.py",
    ),
    (
        "accuracy/steady_solution.py",
        "self._linearization.jacobian_product(of_state)[1]",
        "self._linearization.jacobian_product(defects.next_state)[1]",
        "accuracy",
    ),
    ("accuracy/request.py", "WARNS_ABOVE = 7e-4", "WARNS_ABOVE = 7e-2", "accuracy"),
    (
        "modeling/periodic/pyomo_model.py",
        ".first == self._translate(source)",
        ".first == 0.999 * self._translate(source)",
        "dynamics/test_cycle.py steady",
    ),
    (
        "modeling/periodic/pyomo_model.py",
        "span * row.expr.arg(1) / duration",
        "row.expr.arg(1) / duration",
        "dynamics/test_cycle.py steady",
    ),
]


def first_failure(folder, tests):
    files = [f"tests/{name}" for name in tests.split()]
    command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", "-m", "not slow", *files]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PYTHONPATH": folder}, capture_output=True, text=True
    )
    return next(
        (line.split()[1] for line in done.stdout.splitlines() if line.startswith("FAILED")), None
    )


if __name__ == "__main__":
    chosen = [MUTATIONS[int(k)] for k in sys.argv[1:]] or MUTATIONS
    for name, old, new, tests in chosen:
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(
                ROOT, folder, ignore=shutil.ignore_patterns(".*", "site"), dirs_exist_ok=True
            )
            path = Path(folder, "pyomo_rc", name)
            assert old in (text := path.read_text(encoding="utf-8")), (name, old)
            path.write_text(text.replace(old, new), encoding="utf-8")
            print(f"{name}: {first_failure(folder, tests) or 'NO TEST FAILS'}", flush=True)
