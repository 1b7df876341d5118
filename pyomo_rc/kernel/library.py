"""Find and load the compiled kernel, and describe its functions and structures to ctypes."""

import ctypes
import enum
import functools
import os
import sys
from collections.abc import Callable
from ctypes import c_double, c_int, c_int32, c_void_p
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pyomo_rc.kernel import build

OVERRIDE = "PYOMO_RC_KERNEL"
"""An environment variable with the path of another build, such as one with sanitizers."""
LANES = 4
"""As in common.h: the doubles in one SIMD vector."""
MAX_POINTS = 9
"""As in common.h: the most collocation points in an element."""


class Status(enum.IntEnum):
    """The outcome of a call, as `Status` in common.h describes it."""

    OK = 0
    UNDEFINED = 1
    NO_DERIVATIVE = 2
    SINGULAR = 3
    NO_SOLUTION = 4
    OUT_OF_MEMORY = 5
    INTERRUPTED = 6


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    """List ctypes fields of one type, from their names separated by spaces."""
    return [(name, kind) for name in names.split()]


ChoosePivots = ctypes.CFUNCTYPE(None, c_int, c_double, *[c_void_p] * 5)


class ModelStruct(ctypes.Structure):
    """`Model` in phase.h."""

    _fields_ = [
        *_fields(c_int32, "points states unknowns settings given families kinds"),
        *_fields(c_int32, "is_linear is_time_varying steep_roots branches branch_unknown_count"),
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
# These short calls hold the global interpreter lock (GIL), so threads can share their objects:
_WITH_GIL = {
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
# These long calls release it, so threads can solve different models in parallel:
_WITHOUT_GIL = {
    "rc_phase_run": "i:ppiippppp",
    "rc_phase_correct": "i:ppiipppp",
    "rc_phase_retry": "i:ppippp",
    "rc_phase_sample": ":pppiip",
    "rc_phase_factor": "i:ppiipp",
    "rc_phase_sweep": "i:pppii",
}
_TYPES = {"i": c_int, "p": c_void_p, "": None}


def _folders() -> list[Path]:
    """List the folders that may hold the library.

    In a clone, Python finds the source folder first, but pip put the library in the installed copy.
    """
    return [build.FOLDER, *(Path(entry, "pyomo_rc", "kernel") for entry in sys.path)]


def _find(processor: str) -> Path | None:
    """Find the library that was built from the current sources for this type of processor."""
    pattern = f"{build.library_stem(processor)}.*"
    return next((path for folder in _folders() for path in folder.glob(pattern)), None)


def _unusable(problem: str) -> ImportError:
    return ImportError(
        f"The compiled kernel of pyomo_rc {problem}. Build it by running `pip install .` in the "
        f"project's folder, with this Python ({sys.executable}). That needs no compiler."
    )


def _open(path: Path) -> ctypes.CDLL:
    """Load a library, and give each of its functions its signature."""
    try:
        with_gil, without_gil = ctypes.PyDLL(str(path)), ctypes.CDLL(str(path))
    except OSError as error:
        raise _unusable(f"cannot be loaded ({error})") from None
    for source, signatures in ((with_gil, _WITH_GIL), (without_gil, _WITHOUT_GIL)):
        for name, signature in signatures.items():
            result, arguments = signature.split(":")
            function = getattr(source, name)
            function.restype, function.argtypes = _TYPES[result], [_TYPES[a] for a in arguments]
            setattr(with_gil, name, function)
    return with_gil


@functools.cache
def library() -> ctypes.CDLL:
    """Load the fastest library that this processor can run and that matches the sources."""
    if path := os.environ.get(OVERRIDE):
        return _open(Path(path))
    if (baseline := _find("baseline")) is None:
        stale = any(True for folder in _folders() for _ in folder.glob("libkernel-*"))
        raise _unusable("was built from other sources than these" if stale else "is missing")
    opened = _open(baseline)
    faster = _find("x86_64_v3") if opened.rc_supports_avx2() else None
    return opened if faster is None else _open(faster)


class Allocation:
    """Memory that the C code has allocated. It is freed when this object is collected."""

    address: int | None = None

    def __init__(self, address: int | None, free: Callable[[int], None]) -> None:
        if not address:
            raise MemoryError("The kernel of pyomo_rc ran out of memory.")
        self._free, self.address = free, address

    def __del__(self) -> None:
        if self.address:
            self._free(self.address)


def address(array: np.ndarray, shape: tuple[int, ...], dtype: type = np.float64) -> int:
    """Return an array's address for the C code, after checking its shape, type and layout.

    The caller keeps the array alive for as long as the address is in use.
    """
    flags = array.flags
    if array.shape != shape or array.dtype != dtype or not (flags.c_contiguous and flags.aligned):
        raise ValueError(
            f"The kernel needs a contiguous {np.dtype(dtype)} array of shape {shape}, but got "
            f"{'a' if flags.c_contiguous else 'a strided'} {array.dtype} one of {array.shape}."
        )
    return array.ctypes.data


def indices(values: ArrayLike, limit: int) -> np.ndarray:
    """Convert to 32-bit integers, after checking that they can index an array of length `limit`."""
    array = np.array(values, np.int32)
    if array.ndim != 1 or (len(array) and not 0 <= array.min() <= array.max() < limit):
        raise ValueError(f"The kernel needs a list of indices from 0 to {limit - 1}.")
    return array
