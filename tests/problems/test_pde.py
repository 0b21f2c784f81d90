import numpy as np
import pytest
import torch

from convexnet import (
    BFGS,
    FEM,
    PINN,
    Eigenvalue,
    InputError,
    Measurements,
    Poisson,
    SaintVenant,
    TorsionGradient,
    solve,
)
from tests.oracles import PlaneElements, Saved

slow = pytest.mark.slow


def parabola(x, y):
    return 20 * (x + 0.4 - y**2) ** 2 + x**2 + y**2 - 1


def pentagon(x, y):
    def bumps(radius, shift):
        angles = 2 * np.pi * (np.arange(5) + shift) / 5
        places = zip(radius * np.sin(angles), radius * np.cos(angles), strict=True)
        return sum(np.exp(-8 * ((x - a) ** 2 + (y - b) ** 2)) for a, b in places)

    return -0.5 + 0.8 * (x**2 + y**2) + 2 * bumps(1, 0.5) - bumps(1.2, 0)


@pytest.fixture
def saved(tmp_path):
    def call(solution):
        assert solution.status.ok, solution.message
        solution.body.save(tmp_path / "shape.npz")
        return Saved(tmp_path / "shape.npz")

    return call


@pytest.mark.ci
@pytest.mark.parametrize(
    ("solver", "dim", "limit"),
    [
        ("spectral", 2, 1e-8),
        ("mfs", 2, 1e-8),
        pytest.param("rbf", 2, 1e-5, marks=slow),
        pytest.param("fem", 2, 1e-4, marks=slow),
        pytest.param("pinn", 2, 1e-3, marks=slow),
        pytest.param("spectral", 3, 1e-6, marks=slow),
        pytest.param("mfs", 3, 1e-6, marks=slow),
    ],
)
def test_saint_venant_finds_the_ball(solver, dim, limit, saved):
    solution = solve(SaintVenant(dim), solver=solver, seed=11)
    hull = saved(solution).hull(100_000)
    assert solution.value == pytest.approx(solution.reference.value, rel=max(10 * limit, 1e-7))
    assert solution.metrics["deficit"] < limit and hull.volume == pytest.approx(1, rel=1e-3)
    assert dim > 2 or hull.area / np.sqrt(4 * np.pi * hull.volume) - 1 < limit


@pytest.mark.ci
@pytest.mark.parametrize("solver", ["rbf", "fem", "pinn"])
@pytest.mark.parametrize("kind", ["gauge", "support"])
@pytest.mark.usefixtures("no_estimate")
def test_every_solver_rounds_the_shape(solver, kind):
    choices = {"solver": solver, "parametrization": kind}
    start, end = (solve(SaintVenant(), optimizer=BFGS(steps=n), **choices) for n in (0, 12))
    assert end.status.ok and start.value < end.value <= end.reference.value + end.error


@pytest.mark.ci
@pytest.mark.usefixtures("no_estimate")
def test_a_pinn_keeps_one_state_throughout_its_training(monkeypatch):
    made, discretize = [], PINN.discretize

    def counted(self, *arguments, **keywords):
        made.append(self)
        return discretize(self, *arguments, **keywords)

    monkeypatch.setattr(PINN, "discretize", counted)
    solution = solve(SaintVenant(), solver=PINN(width=8, depth=2), optimizer=BFGS(tolerance=1e-4))
    assert len(made) == 1 and solution.metrics["deficit"] < 1e-3


@pytest.mark.ci
@pytest.mark.parametrize(
    ("source", "limit"), [(parabola, -0.00611), pytest.param(pentagon, -0.02761, marks=slow)]
)
def test_poisson_optima(source, limit, saved):
    solution = solve(Poisson(source=source.__name__), seed=11)
    independent = PlaneElements(saved(solution)).integral(source)
    assert solution.value <= limit and solution.value == pytest.approx(independent, abs=2e-6)


@pytest.mark.ci
@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=slow)])
def test_a_radial_source_gives_its_ball_wherever_it_is(dim, saved):
    """With f = r² − 1, the slope vanishes on the boundary at R² = (d + 2)/d."""
    formula = "(x-3)**2 + (y+1)**2 - 1" + " + z**2" * (dim == 3)
    solution = solve(Poisson(dim, source=formula), restarts=1)
    points = saved(solution).hull().points - [3, -1, 0][:dim]
    assert np.linalg.norm(points, axis=1) == pytest.approx(((dim + 2) / dim) ** 0.5, rel=1e-2)


def test_a_source_without_an_optimum_says_so():
    with pytest.raises(InputError, match="shrinks to nothing"):
        Poisson(source="1 + x**2")
    assert "grows without bound" in solve(Poisson(source="-1"), restarts=1).message


@pytest.mark.ci
@pytest.mark.parametrize(
    ("dim", "constraint", "limit"),
    [
        (2, "volume", 0.35805),
        pytest.param(2, "perimeter", 0.09884, marks=slow),
        pytest.param(3, "volume", 0.3090, marks=slow),
        pytest.param(3, "perimeter", 0.1384, marks=slow),
        pytest.param(4, "volume", 0.2835, marks=slow),
        pytest.param(4, "perimeter", 0.1547, marks=slow),
    ],
)
def test_torsion_gradient_optima(dim, constraint, limit):
    solution = solve(TorsionGradient(dim, constraint=constraint), seed=11)
    assert solution.status.ok and limit <= solution.value < 1.002 * solution.reference.value
    assert dim == 4 or solution.metrics["second_value"] == pytest.approx(solution.value, rel=1e-4)


LEAST = [18.168415 * 1.00001, 37.987, 46.12477 * 1.00001, 65.23, 79.645, 88.51]
LEAST += [109.44, 120.58, 137.38, 143.15]


@pytest.mark.parametrize("k", [1, *(pytest.param(k, marks=slow) for k in range(2, 11))])
def test_dirichlet_optima(k, saved):
    solution = solve(Eigenvalue(k=k), seed=11)
    elements = PlaneElements(saved(solution))
    assert solution.value <= LEAST[k - 1]
    assert solution.value == pytest.approx(elements.dirichlet(k) * elements.area, rel=1e-4)


@pytest.mark.ci
@pytest.mark.parametrize(
    ("dim", "boundary"),
    [(2, "neumann"), *(pytest.param(3, name, marks=slow) for name in ("dirichlet", "neumann"))],
)
def test_the_ball_is_best_for_the_first_eigenvalue(dim, boundary):
    solution = solve(Eigenvalue(dim, k=1, boundary=boundary))
    assert solution.status.ok
    assert solution.value == pytest.approx(solution.reference.value, rel=1e-4)


def test_a_solver_that_cannot_serve_is_refused_with_those_that_can():
    with pytest.raises(InputError, match="solver=spectral or solver=fem or solver=rbf"):
        solve(Eigenvalue(), solver="mfs")


@slow
@pytest.mark.parametrize("problem", [Poisson(3), Eigenvalue(3), Eigenvalue(3, boundary="neumann")])
def test_optima_in_space_hold_up_under_finite_elements(problem):
    solution = solve(problem, seed=11)
    with torch.no_grad():
        pde = FEM().discretize(solution.body, 3)
        second = problem.objective(Measurements(solution.body, pde=lambda: pde)).item()
    assert solution.status.ok and solution.value == pytest.approx(second, rel=5e-3)
