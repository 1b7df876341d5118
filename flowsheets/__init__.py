"""Reference plants, written with the public API of pyomo_rc alone.

The packages `smb`, `catofin`, `reverse_flow` and `psa` are laid out alike: `flowsheet.py` has
`build`, `control.py` a tuned `controller`, and `scenarios.py` the named experiments that
`python -m flowsheets` runs. The modules beside them hold what the plants share.
"""

from pyomo.common.gc_manager import PauseGC

with PauseGC():  # IDAES makes many objects as it loads, and none is garbage
    import idaes.core  # noqa: F401
