"""One way to call any of Pyomo's solvers, for the controller's QP and the design's NLP.

`interface` hides the differences between Pyomo's three generations of solver interfaces.
`isolation` keeps a solve from disturbing the program that hosts the library.
"""

from pyomo_rc.solvers.interface import Solver

__all__ = ["Solver"]
