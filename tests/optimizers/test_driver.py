import pytest
import torch

from convexnet import BFGS, LBFGS, Adam, LevenbergMarquardt, Status, check_gradient
from convexnet.errors import Inadmissible
from convexnet.optimizers.driver import minimize
from convexnet.optimizers.objective import LeastSquares, Objective

METHODS = [BFGS(), LBFGS(), Adam(lr=0.05), LevenbergMarquardt()]


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def rosenbrock(scale=1.0):
    return LeastSquares(lambda x: scale * torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]]))


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
@pytest.mark.parametrize("scale", [1e-8, 1e6])
def test_the_scale_of_the_loss_does_not_matter(method, scale):
    found = minimize(rosenbrock(scale), vector(-1.2, 1), method, steps=2000)
    torch.testing.assert_close(found.x, vector(1, 1), atol=5e-3, rtol=0)


@pytest.mark.parametrize("method", METHODS[:3], ids=lambda method: method.name)
def test_a_step_into_nan_is_taken_back(method):
    objective = Objective(lambda x: (10 * x - x.log()).sum())
    found = minimize(objective, vector(0.5), method, steps=400)
    assert float(found.x) == pytest.approx(0.1, abs=1e-4)
    assert found.loss == objective.value(found.x)


def test_inadmissible_points_are_never_returned():
    def loss(x):
        if x[0] < 1:
            raise Inadmissible
        return x.square().sum()

    assert 1 <= minimize(Objective(loss), vector(3.0), BFGS()).x[0] < 1.001


def test_bfgs_passes_a_kink():
    objective = Objective(lambda x: 8 * (x[0] ** 2 - x[1]).abs() + (1 - x[0]) ** 2)
    assert minimize(objective, vector(-1.2, 1), BFGS()).loss < 1e-7


def test_budgets_and_interruptions_end_a_run():
    start = vector(-1.2, 1)
    by_steps = minimize(rosenbrock(), start, LBFGS(steps=3))
    assert (by_steps.steps, by_steps.status) == (3, Status.BUDGET)
    assert minimize(rosenbrock(), start, LBFGS(seconds=1e-9)).status is Status.BUDGET
    assert (
        minimize(rosenbrock(), start, BFGS(), observe=lambda _: True).status is Status.INTERRUPTED
    )


def test_the_gradient_checker_tells_right_from_wrong():
    assert check_gradient(lambda x: x.sin().prod(), vector(1, 2)) < 1e-8
    assert check_gradient(lambda x: (x.sin() * x.detach()).sum(), vector(1, 2)) > 0.1
