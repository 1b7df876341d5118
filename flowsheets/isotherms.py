"""The isotherms that liquids and gases share: from a list of concentrations to one of loadings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Linear:
    """q_i = H_i c_i, with `henry` numbers or Pyomo Params."""

    henry: Sequence[Any]

    def __call__(self, c: Sequence[Any]) -> list[Any]:
        return [henry * c_i for henry, c_i in zip(self.henry, c, strict=True)]


@dataclass(frozen=True)
class Langmuir:
    """q_i = H_i c_i / (1 + sum_j b_j c_j), with `affinity` b in 1 / concentration.

    A negative affinity gives anti-Langmuir behaviour.
    """

    henry: Sequence[Any]
    affinity: Sequence[Any]

    def __call__(self, c: Sequence[Any]) -> list[Any]:
        competition = 1 + sum(b * c_j for b, c_j in zip(self.affinity, c, strict=True))
        return [q / competition for q in Linear(self.henry)(c)]
