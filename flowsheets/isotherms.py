"""The linear and the competitive Langmuir isotherm, which liquids and gases share.

Each is called with a list of concentrations, and returns the list of loadings. To add an isotherm,
see `flowsheets.smb.isotherms` for a liquid, and `flowsheets.psa.isotherms` for a gas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Linear:
    """The linear isotherm, q_i = H_i c_i.

    Args:
        henry: H for each component, as numbers or Pyomo Params.
    """

    henry: Sequence[Any]

    def __call__(self, c: Sequence[Any]) -> list[Any]:
        return [H_i * c_i for H_i, c_i in zip(self.henry, c, strict=True)]


@dataclass(frozen=True)
class Langmuir:
    """The competitive Langmuir isotherm, q_i = H_i c_i / (1 + sum_j b_j c_j).

    Args:
        henry: H for each component, as numbers or Pyomo Params.
        affinity: b for each component, in 1 / concentration. Below 0 it is anti-Langmuir.

    Examples:
        >>> from flowsheets import smb
        >>> smb.Langmuir(henry=[3.0, 1.0], affinity=[0.5, 0.25])([1.0, 2.0])
        [1.5, 1.0]
    """

    henry: Sequence[Any]
    affinity: Sequence[Any]

    def __call__(self, c: Sequence[Any]) -> list[Any]:
        denominator = 1 + sum(b_j * c_j for b_j, c_j in zip(self.affinity, c, strict=True))
        return [q_i / denominator for q_i in Linear(self.henry)(c)]
