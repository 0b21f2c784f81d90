"""The spectral Galerkin method in polar coordinates."""

from convexnet.solvers.spectral.solver import Spectral

__all__ = ["Spectral"]
