import numpy as np
import pytest

from convexnet import BFGS, GaugeBody, Isoperimetric, Status, solve
from tests.oracles import Euclidean, Saved


@pytest.mark.ci
@pytest.mark.parametrize("parametrization", ["gauge", "support"])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_ball_of_volume_one_is_found(parametrization, dim):
    solution = solve(Isoperimetric(dim), parametrization=parametrization)
    assert solution.status is Status.CONVERGED and abs(solution.value) < 1e-8
    assert solution.body.volume().item() == pytest.approx(1, abs=1e-10)
    assert solution.body.centroid().norm() < 1e-10


def test_an_unfinished_value_is_true_of_the_saved_shape(tmp_path):
    solution = solve(Isoperimetric(), optimizer=BFGS(steps=1))
    solution.body.save(tmp_path / "shape.npz")
    hull = Saved(tmp_path / "shape.npz").hull()
    assert solution.status is Status.BUDGET and solution.value > 1e-4
    assert hull.area / np.sqrt(4 * np.pi * hull.volume) - 1 == pytest.approx(
        solution.value, abs=1e-7
    )


@pytest.mark.ci
@pytest.mark.parametrize("quadrature", ["fibonacci", "lebedev", "sobol", "monte_carlo"])
def test_every_quadrature_serves(quadrature):
    solution = solve(Isoperimetric(3), quadrature=quadrature, optimizer=BFGS(steps=60))
    assert solution.status.ok and -1e-9 < solution.value < 1e-2


def test_a_module_of_the_user_is_trained():
    solution = solve(Isoperimetric(), init=GaugeBody(Euclidean([[2.0, 0.3], [0, 1]]), dim=2))
    assert isinstance(solution.body.network, Euclidean) and abs(solution.value) < 1e-9
