"""A short run of every problem, solver and optimizer, on which any device must match the CPU."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import convexnet as cn

Case = tuple[type, dict[str, Any], dict[str, Any]]
"""A problem's class and keys, and the choices for `solve`."""

_EXAMPLES = Path(__file__).resolve().parents[1] / "docs" / "examples"
_LM = cn.LevenbergMarquardt
_ANGLES = np.random.default_rng(0).uniform(0, 2 * np.pi, 60)
ELLIPSE = np.column_stack([2 * np.cos(_ANGLES), np.sin(_ANGLES)])
_SAMPLES = np.random.default_rng(0).exponential(size=(200, 5))
_FEW_UNITS = {"optimizer": cn.Adam(steps=5), "parametrization": cn.Parametrization(units=10)}
_TORSION = "integral(ux^2 + uy^2 - u)"
_ABOUT_AN_AXIS = {"dim": 4, "minimize": "integral(exp(w))", "subject_to": "contains ball(1)"}


class Ellipsoids(nn.Module):
    """A network of a user's own: a sum of Euclidean norms."""

    def __init__(self, dim: int, count: int = 3) -> None:
        super().__init__()
        self.matrices = nn.Parameter(torch.eye(dim) + 0.2 * torch.randn(count, dim, dim))

    def forward(self, x: Tensor) -> Tensor:
        return (x @ self.matrices).norm(dim=-1).mean(0)


QUICK: dict[str, Case] = {
    "newton": (cn.Newton, {}, {}),
    "minkowski": (cn.Minkowski, {"dim": 2, "curvature": "2+x*x"}, {"optimizer": _LM(steps=2)}),
    "facets": (cn.Minkowski, {"data": _EXAMPLES / "facets.csv"}, {"optimizer": "auto"}),
    "fit": (cn.Fit, {"data": ELLIPSE, "accuracy": 1e-2}, {"optimizer": _LM(steps=5)}),
    "lightcurves": (
        cn.Lightcurves,
        {"data": _EXAMPLES / "curves.txt", "period": 6.1234},
        {"optimizer": _LM(steps=3)},
    ),
    "enclosure": (cn.Enclosure, {"data": _SAMPLES}, _FEW_UNITS),
    "membership": (cn.Membership, {"data": _SAMPLES, "labels": _SAMPLES.sum(1) < 5}, _FEW_UNITS),
    "adam": (cn.Isoperimetric, {}, {"optimizer": cn.Adam(steps=2), "quadrature": "monte_carlo"}),
    "lbfgs": (cn.Isoperimetric, {}, {"optimizer": cn.LBFGS(steps=3), "parametrization": "support"}),
    "float32": (cn.Isoperimetric, {}, {"dtype": torch.float32, "symmetry": "dihedral3"}),
    "own network": (
        cn.Isoperimetric,
        {},
        {"parametrization": cn.Parametrization(network=Ellipsoids)},
    ),
    "mahler": (cn.Mahler, {"folds": 3}, {}),
    **{name: (cn.SaintVenant, {}, {"solver": name}) for name in ("mfs", "rbf", "fem")},
    "pinn": (cn.SaintVenant, {}, {"solver": cn.PINN(width=8, depth=1, points=100, warmup=10)}),
    "spectral": (cn.Poisson, {}, {"solver": "spectral"}),
    "torsion gradient": (cn.TorsionGradient, {}, {}),
    "neumann": (cn.Eigenvalue, {"k": 1, "boundary": "neumann"}, {"parametrization": "support"}),
    "region": (cn.Custom, {"maximize": "volume", "subject_to": "inside box(1)"}, {}),
    "width": (cn.Custom, {"minimize": "volume", "subject_to": "width == 1"}, {}),
    "diagram": (cn.Diagram, {"shapes": 6}, {}),
    "derived": (cn.Custom, {"minimize": "area(inscribed(K - K, 3)) / area"}, {}),
    "capacity": (cn.Custom, {"minimize": "capacity^2 / area"}, {"solver": "sources"}),
    "energy": (cn.Custom, {"minimize": f"min({_TORSION}, u=H10) / area^2"}, {}),
    "revolution": (cn.Custom, _ABOUT_AN_AXIS, {"symmetry": "revolution"}),
}


def short(choices: dict[str, Any]) -> dict[str, Any]:
    """Return a case's choices, with one start of two steps unless it says otherwise."""
    return {"optimizer": cn.BFGS(steps=2), "restarts": 1} | choices
