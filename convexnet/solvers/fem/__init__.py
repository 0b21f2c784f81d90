"""Curved quadratic finite elements."""

from convexnet.solvers.fem.solver import FEM

__all__ = ["FEM"]
