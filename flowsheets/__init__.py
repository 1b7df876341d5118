"""Reference plants, written with the public API of pyomo_rc alone."""

from pyomo.common.gc_manager import PauseGC

with PauseGC():  # IDAES makes many objects as it loads, and none is garbage
    import idaes.core  # noqa: F401
