"""The exact conic forms of the bodies, as CVXPY constraints on a point w of K.

t LSE(W w / t) grows with t. So p(w) ≤ 1 if and only if β t LSE(W w / t) ≤ 1 for some t ≥ |w|, which
is one second-order cone, and one exponential cone for each unit. The body whose support function is
p holds the points β (Wᵀs + e), where s are probabilities, and |e| is at most their entropy.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.networks.sublinear import SublinearNet
from convexnet.quadrature.rule import array


def cvxpy() -> Any:
    """Return the module, which is an extra."""
    try:
        import cvxpy as module
    except ImportError:
        raise InputError("constraints needs CVXPY; run pip install '.[cvxpy]'") from None
    return module


def in_network_body(network: SublinearNet, by_gauge: bool, w: Any) -> list[Any]:
    """Return the constraints on w (d,) for a gauge or a support network."""
    cp, beta = cvxpy(), float(network.beta.detach())
    units = beta * array(network.units)
    if not units.any():
        radius = beta * math.log(len(units))
        return [cp.norm(w) <= (1 / radius if by_gauge else radius)]
    if network.is_polytope and by_gauge:
        return [units @ w <= 1]
    if network.is_polytope:
        shares = cp.Variable(len(units), nonneg=True)
        return [w == units.T @ shares, cp.sum(shares) == 1]
    copies = units @ array(network.group) if network.averaged else units[None]
    return (_below_one if by_gauge else _in_subdifferential)(copies, beta, w)


def _below_one(copies: np.ndarray, beta: float, w: Any) -> list[Any]:
    """`copies` (g, m, d) are the rows of βW for each term of the mean. The cones are scaled by β,
    so that a sharp network has entries of the order of 1."""
    cp = cvxpy()
    softness, values = cp.Variable(), cp.Variable(len(copies))
    constraints = [beta * cp.norm(w) <= softness, cp.sum(values) <= len(copies)]
    for number, units in enumerate(copies):
        terms = cp.Variable(len(units))
        cones = cp.ExpCone(units @ w - values[number], softness * np.ones(len(units)), terms)
        constraints += [cones, cp.sum(terms) <= softness]
    return constraints


def _in_subdifferential(copies: np.ndarray, beta: float, w: Any) -> list[Any]:
    """A mean of support functions belongs to the Minkowski mean of their bodies."""
    cp = cvxpy()
    shares = cp.Variable(copies.shape[:2])
    middle = copies.reshape(-1, copies.shape[2]).T @ cp.vec(shares, order="C") / len(copies)
    radius = beta * cp.sum(cp.entr(shares)) / len(copies)
    return [cp.norm(w - middle) <= radius, cp.sum(shares, axis=1) == 1]


def in_revolved_body(poles: np.ndarray, w: Any) -> list[Any]:
    """Return the constraints for a meridian whose sides are pole · (radius, height) ≤ 1."""
    cp = cvxpy()
    radius = cp.Variable()
    return [cp.norm(w[:-1]) <= radius, poles[:, 0] * radius + poles[:, 1] * w[-1] <= 1]
