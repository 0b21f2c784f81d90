"""The method of fundamental solutions."""

from convexnet.solvers.mfs.solver import MFS

__all__ = ["MFS"]
