"""Reconstruct a convex body from points on its boundary, or from its support function."""

from convexnet.problems.fit.problem import Fit

__all__ = ["Fit"]
