"""A user's version of each kind of functional, through a whole search."""

import numpy as np
import pytest
import torch

import convexnet as cn
from convexnet.functionals.functional import FUNCTIONALS

PI = np.pi


@pytest.fixture(autouse=True)
def forgotten():
    before = dict(FUNCTIONALS)
    yield
    FUNCTIONALS.clear()
    FUNCTIONALS.update(before)


def both(own, built_in, **keys):
    """Return the optimum with the user's functional, which must be that with the built-in one."""
    first, second = (
        cn.solve(cn.Custom(**{**keys, **formula}), restarts=1) for formula in (own, built_in)
    )
    assert first.status.ok and first.value == pytest.approx(second.value, rel=1e-6)
    return first.value


@pytest.mark.ci
def test_a_gap_is_not_taken_for_an_eigenvalue():
    @cn.functional(-2, needs="dirichlet", batched=False)
    def gap(shape, k):
        return shape.dirichlet(k + 1) - shape.dirichlet(k)

    formulas = "gap(1) / dirichlet(1)", "dirichlet(2) / dirichlet(1) - 1"
    assert both(*({"maximize": f} for f in formulas), vertices=3) == pytest.approx(4 / 3, rel=1e-6)


@pytest.mark.ci
def test_a_direction_is_not_taken_for_the_support_function():
    @cn.functional(1, takes="direction", batched=False)
    def breadth(shape, direction):
        return shape.support(*direction) + shape.support(*(-x for x in direction))

    own = ["breadth(1, 0) <= 2", "breadth(0, 1) <= 3"]
    built_in = ["support(1, 0) + support(-1, 0) <= 2", "support(0, 1) + support(0, -1) <= 3"]
    value = both({"subject_to": own}, {"subject_to": built_in}, maximize="area", vertices=4)
    assert value == pytest.approx(6, rel=1e-9)


def test_a_functional_need_not_grow_like_a_power():
    @cn.functional(None)
    def cost(shape):
        return shape.perimeter + 1 / shape.area

    value = both({"minimize": "cost"}, {"minimize": "perimeter + 1 / area"})
    assert value == pytest.approx(3 * PI ** (1 / 3), rel=1e-7)


@pytest.mark.ci
def test_an_integrand_and_a_coefficient_reach_the_users_function():
    @cn.functional(None, takes="density", batched=False)
    def mean(shape, f):
        return shape.integral(f) / shape.area

    @cn.functional(None, takes="index and coefficient", batched=False)
    def penalised(shape, arguments):
        k, weight = arguments
        return shape.coefficient(weight) / shape.area**k

    own = "mean((x - 1)^2 + y^2) + penalised(1, 2)"
    built_in = "integral((x - 1)^2 + y^2) / area + 2 / area"
    value = both({"minimize": own}, {"minimize": built_in}, vertices=4)
    assert value == pytest.approx(2 / 3**0.5, rel=1e-7)


@pytest.mark.ci
@pytest.mark.parametrize(
    "name", ["diameter", "volume", "inertia", "points", "centroid", "polar", "K"]
)
def test_the_users_functional_keeps_a_name_that_is_taken(name):
    def own(shape):
        return shape.perimeter**2 / shape.area + 0 * shape.volume + 1

    own.__name__ = name
    cn.functional(0)(own)
    solution = cn.solve(cn.Custom(minimize=name, vertices=4), restarts=1)
    assert solution.value == pytest.approx(17, rel=1e-9)
    assert solution.body.volume().item() == pytest.approx(1)


@pytest.mark.ci
def test_a_limit_on_the_users_diameter_is_no_limit_on_the_widths():
    @cn.functional(1)
    def diameter(shape):
        return shape.diameter / 2

    solution = cn.solve(cn.Custom(maximize="area", subject_to="diameter <= 1"), restarts=1)
    assert solution.value == pytest.approx(PI, rel=1e-7)


def test_a_functional_may_give_its_own_pieces():
    def model(polytope, argument):
        x = polytope.points.detach().numpy()[:, 0]
        slopes = np.kron(np.eye(len(x)), [1.0, 0.0])
        every, top = cn.Pieces(x, slopes), cn.Pieces(x[[x.argmax()]], slopes[[x.argmax()]])
        calls.append(len(x))
        return cn.LocalModel(x.max(), lambda above: every if above else top)

    @cn.functional(1, located=True, batched=False, model=model)
    def right_end(shape):
        return shape.body.support(torch.tensor([1.0, 0.0]))

    calls, limits = [], ["right_end <= 1", "inside box(4, 1)"]
    solution = cn.solve(cn.Custom(maximize="area", subject_to=limits, vertices=4), restarts=1)
    assert calls and solution.value == pytest.approx(3, rel=1e-10)


def test_a_solver_that_gives_too_few_eigenvalues_is_named():
    class One(cn.Discretization):
        def spectrum(self, body, count, boundary="dirichlet"):
            return cn.Spectrum(body.center.new_ones(1), None)

    shape = cn.Measurements(cn.hull_of([[0, 0], [1, 0], [0, 1]]), pde=One)
    with pytest.raises(cn.InputError, match="the solver gave 1 of 2 eigenvalues"):
        shape.dirichlet(2)
