"""Adds the compiled kernel to the build. Everything else is in pyproject.toml.

A wheel is for the machine that builds it, or for the platform that PYOMO_RC_TARGET names.
"""

import os
import runpy
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

KERNEL = Path("pyomo_rc", "kernel")
recipe = runpy.run_path(str(Path(__file__).parent / KERNEL / "build.py"))
if name := os.environ.get("PYOMO_RC_TARGET"):
    if name not in recipe["TARGETS"]:
        raise SystemExit(f"PYOMO_RC_TARGET must be one of {', '.join(recipe['TARGETS'])}.")
    target = recipe["TARGETS"][name]
else:
    target = recipe["this_target"]()


class WithKernel(Distribution):
    def has_ext_modules(self) -> bool:
        return True


class BuildKernel(build_ext):
    """Never asks setuptools for a compiler, so the machine needs none."""

    def run(self) -> None:
        in_place = self.inplace or self.editable_mode
        recipe["compile_libraries"](KERNEL if in_place else self.build_lib / KERNEL, target)


class WheelForAnyPython(bdist_wheel):
    """The kernel does not link to Python, so one wheel serves all its versions."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", target.tag if name else super().get_tag()[2]


setup(distclass=WithKernel, cmdclass={"build_ext": BuildKernel, "bdist_wheel": WheelForAnyPython})
