"""The built-in solvers by name."""

from convexnet.solvers.solver import Solver

SOLVERS: dict[str, type[Solver]] = {kind.name: kind for kind in (Solver,)}


def default_solver(dim: int) -> Solver:
    return Solver()
