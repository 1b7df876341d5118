"""Find and load the compiled kernel, and describe its functions and structures to ctypes."""

import ctypes
import enum
import functools
import os
import sys
from ctypes import c_double, c_int, c_int32, c_void_p
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_rc.kernel import build

OVERRIDE = "PYOMO_RC_KERNEL"
"""An environment variable with the path of another build, such as one with sanitizers."""


class Status(enum.IntEnum):
    """As in common.h."""

    OK = 0
    UNDEFINED = 1
    NO_DERIVATIVE = 2
    SINGULAR = 3
    NO_SOLUTION = 4
    OUT_OF_MEMORY = 5
    INTERRUPTED = 6


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


ChoosePivots = ctypes.CFUNCTYPE(None, c_int, c_double, *[c_void_p] * 5)


class ModelStruct(ctypes.Structure):
    """`Model` in phase.h."""

    _fields_ = [
        *_fields(c_int32, "points states unknowns settings given families kinds"),
        *_fields(c_int32, "is_linear is_timed steep_roots branches branched"),
        *_fields(c_void_p, "residual jacobian divisors row_starts inputs family kind"),
        *_fields(c_void_p, "differentiation lower upper roots tangent_residual tangent_jacobian"),
        *_fields(
            c_void_p, "branch_entries branch_sizes branch_equations branch_unknowns branch_signs"
        ),
        ("choose_pivots", ChoosePivots),
    ]


class ElementsStruct(ctypes.Structure):
    """`Elements` in phase.h."""

    _fields_ = [("count", c_int32), *_fields(c_void_p, "values starts settings given rates")]


class FailureStruct(ctypes.Structure):
    """`Failure` in phase.h."""

    _fields_ = [*_fields(c_int32, "element equation"), ("reached", c_double)]


class SweepStruct(ctypes.Structure):
    """`Sweep` in sensitivities.c."""

    _fields_ = [
        *_fields(c_int32, "by_slopes by_settings entries signals moved columns"),
        *_fields(c_void_p, "rows inputs derivatives rates settings defects"),
        *_fields(c_void_p, "ends signal_changes value_changes"),
    ]


# Signatures as "result:arguments", with i for an int, p for a pointer, and nothing for void.
# These keep the interpreter's lock, so threads can share their objects:
_BRIEF = {
    "rc_supports_avx2": "i:",
    "rc_tape_new": "p:ippippipp",
    "rc_tape_free": ":p",
    "rc_tape_differentiate": "i:pippi",
    "rc_tape_entries": ":pp",
    "rc_program_new": "p:pip",
    "rc_program_free": ":p",
    "rc_program_evaluate": ":pipp",
    "rc_phase_new": "p:p",
    "rc_phase_free": ":p",
    "rc_factor_set_new": "p:i",
    "rc_factor_set_free": ":p",
}
# These release it, so separate processes solve in parallel threads:
_LONG = {
    "rc_phase_run": "i:ppiippppp",
    "rc_phase_correct": "i:ppiipppp",
    "rc_phase_retry": "i:ppippp",
    "rc_phase_sample": ":pppiip",
    "rc_phase_factor": "i:ppiipp",
    "rc_phase_sweep": "i:pppii",
}
_TYPES = {"i": c_int, "p": c_void_p, "": None}


def _folders() -> list[Path]:
    """In a clone, Python finds the source folder first, but pip put the library in its own copy."""
    return [build.FOLDER, *(Path(entry, "pyomo_rc", "kernel") for entry in sys.path)]


def _find(processor: str) -> Path | None:
    pattern = f"{build.library_stem(processor)}.*"
    return next((path for folder in _folders() for path in folder.glob(pattern)), None)


def _unusable(problem: str) -> ImportError:
    return ImportError(
        f"The compiled kernel of pyomo_rc {problem}. Build it by running `pip install .` in the "
        f"project's folder, with this Python ({sys.executable}). That needs no compiler."
    )


def _open(path: Path) -> Any:
    try:
        brief, long = ctypes.PyDLL(str(path)), ctypes.CDLL(str(path))
    except OSError as error:
        raise _unusable(f"cannot be loaded ({error})") from None
    for source, signatures in ((brief, _BRIEF), (long, _LONG)):
        for name, signature in signatures.items():
            result, arguments = signature.split(":")
            function = getattr(source, name)
            function.restype, function.argtypes = _TYPES[result], [_TYPES[a] for a in arguments]
            setattr(brief, name, function)
    return brief


@functools.cache
def library() -> Any:
    """The fastest library that this processor can run, and that was built from these sources."""
    if path := os.environ.get(OVERRIDE):
        return _open(Path(path))
    if (baseline := _find("baseline")) is None:
        stale = any(True for folder in _folders() for _ in folder.glob("libkernel-*"))
        raise _unusable("was built from other sources than these" if stale else "is missing")
    opened = _open(baseline)
    faster = _find("x86_64_v3") if opened.rc_supports_avx2() else None
    return opened if faster is None else _open(faster)


class Owned:
    """Something that the kernel has allocated. It is freed with this object."""

    address: int | None = None

    def __init__(self, address: int | None, free: Any) -> None:
        if not address:
            raise MemoryError("The kernel of pyomo_rc ran out of memory.")
        self._free, self.address = free, address

    def __del__(self) -> None:
        if self.address:
            self._free(self.address)


def address(array: np.ndarray, shape: tuple[int, ...], dtype: type = np.float64) -> int:
    """Where C finds the array, which must be just what it expects. The caller keeps it alive."""
    flags = array.flags
    if array.shape != shape or array.dtype != dtype or not (flags.c_contiguous and flags.aligned):
        raise ValueError(
            f"The kernel needs a contiguous {np.dtype(dtype)} array of shape {shape}, but got "
            f"{'a' if flags.c_contiguous else 'a strided'} {array.dtype} one of {array.shape}."
        )
    return array.ctypes.data


def indices(values: Any, limit: int) -> np.ndarray:
    """As the kernel's integers, which it uses to index arrays of length `limit`."""
    array = np.array(values, np.int32)
    if array.ndim != 1 or (len(array) and not 0 <= array.min() <= array.max() < limit):
        raise ValueError(f"The kernel needs a list of indices from 0 to {limit - 1}.")
    return array
