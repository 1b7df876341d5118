"""Find the memory limit of this program, so that `storage` can refuse a file that cannot fit."""

import contextlib
import math
import re
import sys
from pathlib import Path

_KIBIBYTE = 1024


def usable_memory() -> float:
    """Return an upper bound on the bytes that this process can allocate, swap included.

    On Linux it is the smallest of the address-space limit, the physical memory and the container's
    limit. macOS and Windows grow their swap as needed, so there it is infinite.
    """
    if sys.platform != "linux":
        return math.inf
    import resource  # Windows lacks this module

    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    limits = [math.inf if address_space == resource.RLIM_INFINITY else address_space]
    # A file may be missing, and a container's limit may be the word "max".
    with contextlib.suppress(OSError, KeyError, ValueError):
        meminfo = dict(re.findall(r"(\w+):\s*(\d+)", Path("/proc/meminfo").read_text()))
        swap = _KIBIBYTE * int(meminfo["SwapTotal"])
        limits.append(_KIBIBYTE * int(meminfo["MemTotal"]) + swap)
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) + swap)
    return min(limits)
