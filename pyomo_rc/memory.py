"""How much memory this program could get at best."""

import contextlib
import math
import re
import sys
from pathlib import Path


def most_memory() -> float:
    """In bytes, with swap. Infinite where the system grows its swap as needed: macOS, Windows."""
    if sys.platform != "linux":
        return math.inf
    import resource  # Windows has none

    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    limits = [math.inf if address_space == resource.RLIM_INFINITY else address_space]
    with contextlib.suppress(OSError, KeyError, ValueError):  # a container's limit may be "max"
        kibibytes = dict(re.findall(r"(\w+):\s*(\d+)", Path("/proc/meminfo").read_text()))
        swap = 1024 * int(kibibytes["SwapTotal"])
        limits.append(1024 * int(kibibytes["MemTotal"]) + swap)
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) + swap)
    return min(limits)
