import pytest
import torch

import convexnet
from convexnet import BFGS, LevenbergMarquardt, solve

CASES = [
    ("Minkowski", {"curvature": "1+z*z"}, {"optimizer": LevenbergMarquardt(steps=2)}),
    ("Isoperimetric", {"dim": 3}, {"parametrization": "support", "quadrature": "sobol"}),
    ("Fit", {"samples": 200}, {"optimizer": LevenbergMarquardt(steps=30)}),
    ("Mahler", {"folds": 3}, {}),
    *(("SaintVenant", {}, {"solver": name}) for name in ("mfs", "rbf", "fem", "pinn")),
    ("Poisson", {"dim": 3}, {}),
    ("TorsionGradient", {}, {}),
    ("Eigenvalue", {"k": 1, "boundary": "neumann"}, {"parametrization": "support"}),
    ("Custom", {"minimize": "cheeger * inradius * torsion_max", "subject_to": "inside box(1)"}, {}),
    ("Custom", {"minimize": "volume", "subject_to": "width == 1"}, {}),
    ("Diagram", {"shapes": 6}, {}),
]


def short_run(name, keys, choices, device):
    choices = {"optimizer": BFGS(steps=2), "restarts": 1} | choices
    return solve(getattr(convexnet, name)(**keys), device=device, **choices)


@pytest.mark.parametrize(("name", "keys", "choices"), CASES)
def test_nothing_is_allocated_on_the_default_device(name, keys, choices):
    with torch.device("meta"):
        solution = short_run(name, keys, choices, "cpu")
    assert solution.body.center.is_cpu and solution.error < 0.1


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize(("name", "keys", "choices"), CASES)
def test_cuda_agrees_with_the_cpu(name, keys, choices):
    on_cuda, on_cpu = (short_run(name, keys, choices, device) for device in ("cuda", "cpu"))
    assert on_cuda.body.center.is_cuda and on_cuda.value == pytest.approx(on_cpu.value, rel=1e-2)
