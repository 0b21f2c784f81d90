"""Optimise and reconstruct convex shapes with sublinear neural networks.

The public names load on first use, so that the command line starts without waiting for PyTorch.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_MODULES = {
    "errors": "InputError",
    "status": "Status",
    "settings": "setting",
    "networks.sublinear": "SublinearNet",
    "networks.groups": "symmetry_group",
    "optimizers.objective": "check_gradient",
    "optimizers.adam": "Adam",
    "optimizers.bfgs": "BFGS",
    "optimizers.lbfgs": "LBFGS",
    "optimizers.lm": "LevenbergMarquardt",
    "bodies.body": "Body",
    "bodies.gauge": "GaugeBody",
    "bodies.support": "SupportBody",
    "bodies.storage": "load hull_of",
    "functionals.estimates": "measure",
    "solvers.spectral.solver": "Spectral",
    "solvers.mfs.solver": "MFS",
    "solvers.rbf": "RBF",
    "solvers.fem.solver": "FEM",
    "solvers.pinn": "PINN",
    "functionals.measurements": "Measurements",
    "problems.fit": "Fit",
    "problems.mahler": "Mahler",
    "problems.saint_venant": "SaintVenant",
    "problems.poisson": "Poisson",
    "problems.torsion_gradient": "TorsionGradient",
    "problems.eigenvalue": "Eigenvalue",
    "problems.custom": "Custom",
    "problems.diagram": "Diagram",
    "problems.functional": "FunctionalProblem",
    "problems.setup": "Parametrization",
    "problems.isoperimetric": "Isoperimetric",
    "problems.minkowski": "Minkowski",
    "search.search": "Solution",
    "search.solve": "solve",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'convexnet' has no attribute {name!r}")
    return getattr(importlib.import_module(f"convexnet.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
