"""Pyomo's solvers, behind one call shape."""

from pyomo_rc.solvers.interface import Solver

__all__ = ["Solver"]
