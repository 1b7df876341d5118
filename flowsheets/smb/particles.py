"""Diffusion in a porous sphere, by Galerkin's method on Gauss points in the squared radius.

It conserves mass. One point gives the lumped model with pores, and two give the exact mean and
variance of a linear column's response. `column` uses it for the general rate model.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import roots_jacobi


@dataclass(frozen=True)
class Shells:
    """The radial discretization of a sphere of radius 1, on n points.

    Attributes:
        volume_fractions: (n,). Each point's fraction of the volume.
        surface_weights: (n,). They extrapolate the points' values to the surface.
        laplacian: (n, n). It gives the rates by diffusion, without what crosses the surface.
    """

    volume_fractions: list[float]
    surface_weights: list[float]
    laplacian: list[list[float]]


@functools.cache
def shells(count: int) -> Shells:
    """Discretize the sphere on so many points.

    In s = r², the volume element is proportional to sqrt(s) ds, so the points are those of Gauss
    and Jacobi for that weight. With their Lagrange polynomials l_j, the mass matrix is diag(w), and
    the stiffness matrix is S_jk = sum_m w_m 4 s_m l_j'(s_m) l_k'(s_m).
    """
    roots, weights = roots_jacobi(count, 0, 0.5)
    s = (roots + 1) / 2
    w = weights / weights.sum()
    basis = [Polynomial.fit(s, row, count - 1, domain=[0, 1]) for row in np.eye(count)]
    slopes = np.array([polynomial.deriv()(s) for polynomial in basis])
    stiffness = (slopes * 4 * s * w) @ slopes.T
    surface_weights = [float(polynomial(1.0)) for polynomial in basis]
    return Shells(w.tolist(), surface_weights, (-stiffness / w[:, None]).tolist())
