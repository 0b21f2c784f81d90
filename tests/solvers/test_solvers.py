import os

import numpy as np
import pytest
import torch
from scipy.linalg import eigh
from scipy.special import jn_zeros, jnp_zeros
from skfem.models.poisson import mass

from convexnet import (
    FEM,
    MFS,
    PINN,
    RBF,
    GaugeBody,
    InputError,
    Spectral,
    SublinearNet,
    check_gradient,
    hull_of,
)
from convexnet.bodies.coordinates import Coordinates
from convexnet.quadrature.rule import ball_volume
from convexnet.solvers.cones.solver import Cones
from convexnet.solvers.spectral import globe
from tests.oracles import KINDS, box, directions, ellipsoid, lumpy, need

AXES = [1.0, 1.3, 0.8, 1.1]


def name(item):
    return getattr(item, "name", None) or getattr(item, "kind", None)


def peak(axes):
    """The torsion function of an ellipsoid is peak · (1 − Σ xᵢ²/aᵢ²)."""
    return 0.5 / np.sum(1 / np.square(axes))


def rigidity(axes):
    return peak(axes) * ball_volume(len(axes)) * np.prod(axes) * 2 / (len(axes) + 2)


def source(points):
    return 1 + points[..., 0] - 2 * points[..., 1] ** 2


@pytest.mark.parametrize("kind", KINDS, ids=name)
@pytest.mark.parametrize(
    ("solver", "dim", "tolerance"),
    [
        (Spectral(), 2, 1e-7),
        (Spectral(), 3, 1e-9),
        (MFS(), 2, 1e-8),
        (MFS(placement="normal"), 2, 1e-8),
        (MFS(), 3, 1e-5),
        (MFS(), 4, 1e-3),
        (RBF(), 2, 1e-4),
        (RBF(), 3, 1e-4),
        (FEM(), 2, 1e-4),
        (FEM(), 3, 1e-2),
        (PINN(warmup=150), 2, 1e-2),
    ],
    ids=name,
)
def test_the_torsion_of_an_ellipsoid(solver, dim, tolerance, kind):
    body = ellipsoid(kind, AXES[:dim], [0.3] * dim)
    field = solver.discretize(body).poisson(body)
    assert field.integral.item() == pytest.approx(rigidity(AXES[:dim]), rel=tolerance)
    if "slope" in solver.abilities:
        u = torch.tensor(directions(20, dim))
        exact = 2 * peak(AXES[:dim]) * (u / u.new_tensor(AXES[:dim])).norm(dim=1)
        assert torch.allclose(field.slope(u), exact, rtol=100 * tolerance**0.7)
        inside = field.values(u.new_tensor([0.5]), u)
        assert inside.detach().numpy() == pytest.approx(0.75 * peak(AXES[:dim]), rel=20 * tolerance)


@pytest.mark.parametrize(
    ("solver", "tolerance"), [(Spectral(), 1e-7), (RBF(), 1e-3), (FEM(), 1e-3)], ids=name
)
def test_the_eigenvalues_of_a_disc_are_bessel_zeros(solver, tolerance):
    disc = ellipsoid(GaugeBody, [1.0, 1.0])
    pde = solver.discretize(disc, 1)
    dirichlet = np.square([jn_zeros(n, 1)[0] for n in (0, 1, 1, 2, 2)])
    neumann = np.square([jnp_zeros(n, 1)[0] for n in (1, 1, 2, 2)])
    assert pde.spectrum(disc, 5).values.tolist() == pytest.approx(dirichlet, rel=tolerance)
    assert pde.spectrum(disc, 4, "neumann").values.tolist() == pytest.approx(neumann, rel=tolerance)


@pytest.mark.parametrize(
    ("solver", "tolerance"), [(Spectral(), 1e-6), (RBF(), 2e-3), (FEM(1.5), 1e-2)], ids=name
)
def test_the_eigenvalues_of_a_ball(solver, tolerance):
    ball = ellipsoid(GaugeBody, [1.0] * 3)
    pde, exact = solver.discretize(ball), np.square([np.pi, *[4.493409457909064] * 3])
    assert pde.spectrum(ball, 4).values.tolist() == pytest.approx(exact, rel=tolerance)
    first = pde.spectrum(ball, 1, "neumann").values.item()
    assert first == pytest.approx(2.081575977818101**2, rel=tolerance)


@pytest.mark.parametrize("solver", [Spectral(), FEM()], ids=name)
def test_corners_cost_little_accuracy(solver):
    body = box(GaugeBody, [1.0, 2.0])
    value = solver.discretize(body, 2).spectrum(body, 2).values.tolist()
    assert value == pytest.approx(np.pi**2 * np.array([1.25, 2]), rel=3e-5)


@pytest.mark.parametrize("kind", KINDS, ids=name)
@pytest.mark.parametrize("dim", [2, 3])
def test_the_solvers_agree_within_their_own_estimates(dim, kind):
    body = lumpy(kind, dim)
    questions = {
        "torsion": lambda pde: pde.poisson(body).integral,
        "poisson": lambda pde: pde.poisson(body, source).integral,
        "dirichlet": lambda pde: pde.spectrum(body, 2).values[1],
    }
    with torch.no_grad():
        for ability, question in questions.items():
            best, doubt = Spectral().estimate(body, question, 1 if dim == 2 else 0)
            for solver in (MFS(), RBF(0.7 if dim == 3 else 1), FEM()):
                if ability in solver.abilities:
                    value, error = solver.estimate(body, question, 0)
                    assert abs(value - best) < 2 * (error + doubt) + 1e-4 * abs(best)
                    assert error < 0.1 * abs(best)


@pytest.mark.parametrize(
    ("solver", "gain"), [(Spectral(0.3), 30), (MFS(0.3), 30), (RBF(), 8), (FEM(), 20)], ids=name
)
def test_two_levels_divide_the_error(solver, gain):
    """They make the resolution 2.25 times as fine; quadratic elements gain 2.25⁴ = 26."""
    body = lumpy(GaugeBody, 2, sharpness=3.0)
    with torch.no_grad():
        exact = Spectral().discretize(body, 4).poisson(body).integral
        coarse, fine = (solver.discretize(body, n).poisson(body).integral - exact for n in (0, 2))
    assert abs(fine) < abs(coarse) / gain


def test_the_ritz_value_rises_to_the_rigidity_with_training():
    body = lumpy(GaugeBody, 2)
    exact = Spectral().discretize(body, 2).poisson(body).integral
    short, long = (exact - PINN().discretize(body, n).poisson(body).integral for n in (-2, 1))
    assert 0 < long < short / 5


@pytest.mark.parametrize("kernel", ["gaussian", "polyharmonic", "wendland"])
def test_every_kernel_serves(kernel):
    body = lumpy(GaugeBody, 2)
    values = [s.discretize(body, 1).poisson(body).integral for s in (RBF(kernel=kernel), MFS())]
    assert values[0].item() == pytest.approx(values[1].item(), rel=2e-3)


def test_gmsh_meshes_give_the_same_eigenvalue():
    need("gmsh")
    body = lumpy(GaugeBody, 2)
    both = (FEM(mesh="gmsh"), Spectral())
    values = [solver.discretize(body, 1).spectrum(body, 1).values.item() for solver in both]
    assert values[0] == pytest.approx(values[1], rel=1e-4)
    reading, writing = os.pipe()
    os.close(reading)
    with pytest.raises(OSError):  # gmsh would have this kill the process.
        os.write(writing, b"!")
    os.close(writing)


def test_the_maximum_principle_bounds_the_error_and_sources_are_added_to_meet_it():
    body, u = ellipsoid(GaugeBody, [1.0, 2.5]), torch.tensor(directions(50, 2))
    rough, refined = (MFS(0.2, tolerance=t).discretize(body).poisson(body) for t in (None, 1e-7))
    error = (rough.values(u.new_tensor([0.9]), u) - 0.19 * peak([1, 2.5])).abs().max()
    assert 1e-7 < error < rough.bound and refined.bound < 1e-7


def test_a_solver_refines_itself():
    body = lumpy(GaugeBody, 2)
    value, error = FEM().refine(body, lambda pde: pde.poisson(body).integral, 1e-5)
    exact = Spectral().discretize(body, 3).poisson(body).integral
    assert abs(value - exact) < error < 1e-5 * value


QUESTIONS = {
    "ritz": lambda pde, body: pde.poisson(body).integral,
    "poisson": lambda pde, body: pde.poisson(body, source).integral,
    "slope": lambda pde, body: pde.poisson(body).slope(torch.tensor(directions(1, body.dim)))[0],
    "dirichlet": lambda pde, body: pde.spectrum(body, 2).values[1],
    "neumann": lambda pde, body: pde.spectrum(body, 1, "neumann").values[0],
}


@pytest.mark.parametrize("kind", KINDS, ids=name)
@pytest.mark.parametrize(
    ("solver", "dim", "tolerance"),
    [
        (Spectral(), 2, 1e-5),
        (Spectral(0.7), 3, 1e-5),
        (MFS(), 2, 1e-5),
        (MFS(placement="normal"), 3, 1e-5),
        (MFS(0.6), 4, 1e-5),
        (RBF(), 2, 1e-5),
        (RBF(0.6), 3, 1e-5),
        (FEM(1.5), 2, 2e-3),
        (FEM(), 3, 1e-1),
        (PINN(warmup=5), 2, 1e-6),
    ],
    ids=name,
)
def test_gradients_match_differences(solver, dim, tolerance, kind):
    """Hadamard's formula is the exact value's gradient, so it is off by the elements' error."""
    coordinates = Coordinates(lumpy(kind, dim), stretch=True, scale=True, shift=True)
    pde = solver.discretize(coordinates.origin)
    for ability in sorted(set(QUESTIONS) & set(solver.abilities)):

        def loss(x, question=QUESTIONS[ability]):
            return question(pde, coordinates(x))

        assert check_gradient(loss, coordinates.start, 1e-4) < tolerance, ability


def test_a_solver_refuses_what_it_cannot_do():
    body = lumpy(GaugeBody, 2)
    with pytest.raises(InputError, match="only the torsion problem"):
        MFS().discretize(body).poisson(body, source)
    with pytest.raises(InputError, match="dimension 2 or 3"):
        Spectral().discretize(lumpy(GaugeBody, 4))


def test_in_space_a_dent_cannot_hide_between_the_nodes():
    """The coarse nodes take the fine rule's integrals of a kink times any low harmonic."""
    coarse, fine, restrict, _ = globe.nested(9, 40, torch.zeros((), dtype=torch.float64))
    kink = fine.weights * (fine.nodes @ fine.nodes.new_tensor([0.3, 0.5, 0.8])).abs()
    few, many = ((1 + u[:, 0] + u[:, 1] * u[:, 2]) ** 4 for u in (coarse.nodes, fine.nodes))
    assert (restrict(kink[:, None])[:, 0] @ few).item() == pytest.approx(
        (kink @ many).item(), 1e-12
    )


def test_sectors_follow_the_corners():
    square = box(GaugeBody, [1.0, 1.0], 300.0)
    turn = torch.tensor([[0.8, -0.6], [0.6, 0.8]], dtype=torch.float64)
    turned = square.replace(SublinearNet.from_weights(square.network.weight @ turn, 1 / 300))
    pde = Spectral().discretize(square, 2)
    exact, fixed, moved = (
        own.spectrum(body, 1).values.item()
        for own, body in ((pde, square), (pde, turned), (pde.following(turned), turned))
    )
    assert abs(moved - exact) < 1e-4 * exact < (fixed - exact) / 20


def test_finite_elements_skip_no_repeated_eigenvalue():
    """The ball's Neumann eigenvalues come 3, 5, 1 and 7 times, and the mesh splits them little."""
    ball = ellipsoid(GaugeBody, [1.0] * 3)
    pde = FEM().discretize(ball)
    _, basis, stiffness = pde._assemble(ball)
    dense = eigh(stiffness.toarray(), mass.assemble(basis).toarray(), eigvals_only=True)
    for count in (3, 8, 11, 16):
        found = pde.spectrum(ball, count, "neumann").values.tolist()
        assert found == pytest.approx(dense[1 : count + 1], rel=1e-8)


@pytest.mark.parametrize("solver", [FEM(0.1), RBF(0.1), Spectral(0.1)], ids=name)
def test_more_eigenvalues_than_unknowns_are_refused(solver):
    disc = ellipsoid(GaugeBody, [1.0, 1.0])
    with pytest.raises(InputError, match="raise solver.resolution"):
        solver.discretize(disc).spectrum(disc, 50)


@pytest.mark.parametrize("kind", KINDS, ids=name)
@pytest.mark.parametrize("dim", [2, 3])
def test_the_gradients_on_a_polytope_match_differences(dim, kind):
    coordinates = Coordinates(lumpy(kind, dim, sharpness=2.0**42), stretch=True, shift=True)
    pde = Cones().discretize(coordinates.origin, 0 if dim == 2 else -0.7)
    for ability in ("ritz", "poisson", "dirichlet", "neumann"):

        def loss(x, question=QUESTIONS[ability]):
            return question(pde, coordinates(x))

        assert check_gradient(loss, coordinates.start, 1e-6) < 1e-3, ability


@pytest.mark.parametrize("side", [1e-3, 1e-5, 1e-7])
def test_finite_elements_reach_the_boundary_of_a_polygon_with_a_short_side(side):
    """The unit square's first Steklov eigenvalue is 2 t tanh t, where tan t tanh t = 1."""
    square = hull_of([[0, 0], [1, 0], [1, 1 - side], [1 - side, 1], [0, 1]])
    (value,) = FEM().discretize(square).spectrum(square, 1, "steklov").values
    assert value.item() == pytest.approx(2 * 0.937552034 * np.tanh(0.937552034), rel=1e-3)
