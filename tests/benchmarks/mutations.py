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
        "estimation/window.py",
        "path.ends[1] + columns @ solution.step",
        "path.ends[1]",
        "estimator control",
    ),
    (
        "estimation/augmented.py",
        "return reported + self.bias(z)",
        "return reported",
        "estimator control",
    ),
    (
        "estimation/regression.py",
        "reports[present] / self._noise[present, None]",
        "reports[present]",
        "estimator control",
    ),
    (
        "control/qp.py",
        "np.diag(hessian) / 2",
        "np.diag(hessian) / 4",
        "control moves",
    ),
    (
        "control/moves.py",
        "np.tile(self._rate / self.scale, self.moves)",
        "np.tile(2 * self._rate / self.scale, self.moves)",
        "moves control",
    ),
    ("control/limits.py", "self._deviations * spread", "0 * spread", "economics"),
    (
        "accuracy/solutions.py",
        "self._local.push(state)[1]",
        "self._local.push(defects.following)[1]",
        "accuracy",
    ),
    ("accuracy/refinement.py", "WARNS_ABOVE = 7e-4", "WARNS_ABOVE = 7e-2", "accuracy"),
    (
        "modeling/periodic/pyomo_model.py",
        ".first == self._translate(source)",
        ".first == 0.999 * self._translate(source)",
        "cycle design_search",
    ),
    (
        "modeling/periodic/pyomo_model.py",
        "span * row.expr.arg(1) / duration",
        "row.expr.arg(1) / duration",
        "cycle design_search",
    ),
]


def first_failure(folder, tests):
    files = [f"tests/test_{name}.py" for name in tests.split()]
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
