"""The body in a user's own loop: nearest points, samples, half-spaces and conic forms."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection
from torch.func import grad, vmap

import convexnet as cn
from tests.emulation.helper import GPU, emulated
from tests.oracles import KINDS, Euclidean, box, directions, ellipsoid, need

SHARP = 2.0**42
FORMS = [(kind, sharpness) for kind in KINDS for sharpness in (3.0, 200.0, SHARP)]
every_form = pytest.mark.parametrize(("kind", "sharpness"), FORMS)


def parts(dim, units, seed=0):
    """The rows of βW, the centre and the transform of a sheared body without symmetry."""
    random = np.random.default_rng(seed)
    rows = directions(units, dim, seed) * random.uniform(0.6, 1, (units, 1))
    shear = np.eye(dim) + 0.4 * random.standard_normal((dim, dim)) / dim**0.5
    return tuple(map(torch.tensor, (rows - rows.mean(0), random.standard_normal(dim), shear)))


def made(kind, sharpness, rows, center=None, transform=None, **symmetry):
    network = cn.SublinearNet.from_weights(rows * sharpness, 1 / sharpness, **symmetry)
    return kind(network, center, transform)


def around(body, count, seed=1):
    """Points from about half of the body's radius to four times it."""
    rays = torch.tensor(directions(count, body.dim, seed)) @ body.transform.mT
    factors = torch.tensor(np.geomspace(0.47, 4, count))
    return body.center + rays * (factors / body.gauge(body.center + rays))[:, None]


def assert_nearest(body, points, tolerance=1e-8):
    """A point of the body is nearest if the plane through it across the gap supports the body."""
    nearest, inside = body.project(points), body.gauge(points) < 1
    assert torch.equal(nearest[inside], points[inside]) and not inside.all()
    assert (body.gauge(nearest[~inside]) - 1).abs().max() < tolerance
    gaps = (points - nearest)[~inside]
    heights = body.support(gaps) - (gaps * nearest[~inside]).sum(1)
    assert (heights.abs() < tolerance * (points - body.center)[~inside].square().sum(1)).all()
    torch.testing.assert_close(body.distance(points), (points - nearest).norm(dim=1))


@every_form
@pytest.mark.parametrize("dim", [2, 6, pytest.param(100, marks=pytest.mark.ci)])
def test_the_projection_is_the_nearest_point(kind, sharpness, dim):
    body = made(kind, sharpness, *parts(dim, 4 * dim + 4))
    assert_nearest(body, around(body, 6 if dim > 6 else 100))
    assert body.distance(body.center) == 0 and body.project(body.center[None][:0]).shape == (0, dim)


@pytest.mark.parametrize("kind", KINDS)
def test_a_box_clips(kind):
    points = torch.tensor(np.random.default_rng(0).integers(-3, 4, (200, 3)) / 2)
    half = torch.tensor([0.5, 1.0, 1.5], dtype=torch.float64)
    torch.testing.assert_close(box(kind, [1, 2, 3]).project(points), points.clamp(-half, half))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sharpness", [3.0, 100.0])
def test_the_axes_may_differ_by_a_billion(kind, sharpness):
    rows, center, transform = parts(4, 20)
    body = made(
        kind, sharpness, rows, center, transform * transform.new_tensor([1, 1e9, 1e4, 1])[:, None]
    )
    assert_nearest(body, around(body, 50), 1e-5)


@every_form
@pytest.mark.parametrize("symmetry", [None, "orbit", "average"])
def test_cvxpy_agrees(kind, sharpness, symmetry):
    cp = need("cvxpy")
    group = (
        {"group": cn.symmetry_group("cyclic3", 3), "tied": symmetry == "orbit"} if symmetry else {}
    )
    if symmetry == "average":
        sharpness = min(sharpness, 1e4)
    body = made(kind, sharpness, *parts(3, 8), **group)
    points, x = around(body, 3), cp.Variable((3, 3))
    gaps = cp.sum_squares(x - points.numpy())
    cp.Problem(cp.Minimize(gaps), body.constraints(x)).solve(cp.CLARABEL)
    np.testing.assert_allclose(x.value, body.project(points), atol=2e-4)
    x, direction = cp.Variable(3), np.array([1.0, -2.0, 0.5])
    height = cp.Problem(cp.Maximize(direction @ x), body.constraints(x)).solve(cp.CLARABEL)
    assert height == pytest.approx(body.support(direction).item(), abs=1e-6)


@every_form
def test_the_derivatives_are_those_of_differences(kind, sharpness):
    given = [each.requires_grad_() for each in parts(3, 9)]
    points = around(made(kind, sharpness, *given), 5).detach().requires_grad_()

    def outputs(points, *tensors):
        body = made(kind, sharpness, *tensors)
        return torch.cat([body.project(points).flatten(), body.distance(points)])

    assert torch.autograd.gradcheck(outputs, (points, *given), fast_mode=True)


@every_form
@pytest.mark.parametrize("name", ["gauge", "support", "project", "distance"])
def test_batches_and_transforms_give_what_single_bodies_do(kind, sharpness, name):
    rows, centers, transforms = (
        torch.stack(each) for each in zip(parts(3, 12), parts(3, 12, 1), strict=True)
    )
    points = centers[:, None] + 4 * torch.tensor(directions(8, 3)).view(2, 4, 3)

    def function(rows, center, transform, points):
        return getattr(made(kind, sharpness, rows, center, transform), name)(points)

    every = rows.requires_grad_(), centers, transforms, points
    single = torch.stack([function(*each) for each in zip(*every, strict=True)])
    (slopes,) = torch.autograd.grad(single.sum(), rows)
    torch.testing.assert_close(function(*every), single)
    torch.testing.assert_close(function(*every[:3], points[1])[1], single[1])
    torch.testing.assert_close(torch.autograd.grad(function(*every).sum(), rows)[0], slopes)
    torch.testing.assert_close(vmap(function)(*every), single)
    torch.testing.assert_close(vmap(grad(lambda *each: function(*each).sum()))(*every), slopes)
    first = [each[0] for each in every]
    torch.testing.assert_close(vmap(function, (None, None, None, 0))(*first), single[0])


def test_a_batch_may_mix_polytopes_with_smooth_bodies_and_refuses_what_is_for_one():
    rows, points = parts(2, 7)[0], torch.tensor(directions(5, 2))
    sharpness = torch.tensor([3.0, SHARP], dtype=torch.float64)
    batch = cn.GaugeBody(
        cn.SublinearNet.from_weights(rows * sharpness[:, None, None], 1 / sharpness)
    )
    single = [made(cn.GaugeBody, each, rows).support(points) for each in sharpness.tolist()]
    torch.testing.assert_close(batch.support(points), torch.stack(single))
    for refused, words in (
        (lambda: batch.sample(5), "one body"),
        (lambda: batch.save("never.npz"), "one body"),
        (lambda: cn.SublinearNet.from_weights(torch.ones(2, 5, 2), torch.ones(2, 1)), "one beta"),
        (lambda: batch.gauge(torch.zeros(3, 5, 2)), "a batch"),
        (lambda: made(cn.GaugeBody, 3.0, rows).halfspaces(2), "enclose no body"),
        (lambda: made(cn.GaugeBody, 3.0, rows).project([np.nan, 0]), "not finite"),
    ):
        with pytest.raises(cn.InputError, match=words):
            refused()


def test_a_polytope_in_many_dimensions_needs_no_hull():
    rows, normals = parts(30, 100)[0], directions(3, 30)
    expected = [-linprog(-n, rows.numpy(), np.ones(100), bounds=(None, None)).fun for n in normals]
    np.testing.assert_allclose(made(cn.GaugeBody, SHARP, rows).support(normals), expected, 1e-9)
    cube = made(cn.GaugeBody, SHARP, torch.tensor(np.vstack([np.eye(30), -np.eye(30)])))
    normals = np.vstack([normals, np.eye(30)[:1], np.ones((1, 30))])
    np.testing.assert_allclose(cube.support(normals), np.abs(normals).sum(1), 1e-12)


class Maximum(torch.nn.Module):
    def __init__(self, rows):
        super().__init__()
        self.rows = torch.nn.Parameter(rows)

    def forward(self, x):
        return (x @ self.rows.mT).amax(1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_module_of_the_user_is_a_layer_too(kind):
    rows, center, transform = parts(3, 12)
    pairs = [(kind(Maximum(rows), center, transform), made(kind, SHARP, rows, center, transform))]
    axes = [1.0, 2.0, 0.5]
    matrix = np.diag(axes) if kind is cn.SupportBody else np.diag(np.reciprocal(axes))
    pairs.append((kind(Euclidean(matrix), dim=3), ellipsoid(kind, axes)))
    for own, known in pairs:
        points = around(known, 10)
        for name in ("project", "gauge", "support"):
            torch.testing.assert_close(getattr(own, name)(points), getattr(known, name)(points))
        slopes = [vmap(grad(body.distance))(points) for body in (own, known)]
        torch.testing.assert_close(*slopes)
        assert known.contains(own.sample(50, seed=0), 1e-9).all()
    need("cvxpy")
    with pytest.raises(cn.InputError, match="halfspaces"):
        own.constraints(np.zeros(3))


def test_a_body_of_revolution_is_a_layer_too():
    cp, cone = need("cvxpy"), cn.revolved([(1, 0), (0, 2)], dim=4)
    assert_nearest(cone, around(cone, 40))
    assert torch.autograd.gradcheck(cone.project, around(cone, 4).requires_grad_())
    x = cp.Variable(4)
    found = cp.Problem(cp.Maximize(cp.sum(x[:2])), cone.constraints(x)).solve(cp.CLARABEL)
    assert found == pytest.approx(2**0.5)
    assert stats.kstest(cone.sample(2000, seed=0)[:, -1] / 2, stats.beta(1, 4).cdf).pvalue > 1e-4
    normals, heights = cone.halfspaces(12)
    torch.testing.assert_close(cone.support(normals), heights)


@every_form
def test_samples_have_the_moments_of_the_body(kind, sharpness):
    body, count = made(kind, min(sharpness, 20) if sharpness < SHARP else SHARP, *parts(2, 5)), 4000
    points = body.sample(count, seed=0)
    assert points.shape == (count, 2) and body.contains(points).all()
    for moment in (lambda x: x[:, 0], lambda x: (x - body.center).square().sum(1)):
        exact, drawn = body.integrate(moment) / body.volume(), moment(points)
        assert abs(drawn.mean() - exact) < 4.5 * drawn.std() / count**0.5


@pytest.mark.parametrize("dim", [12, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["cube", "simplex", "cross-polytope"])
def test_markov_chains_give_the_marginals_of_polytopes(name, dim):
    axes, beta = np.vstack([np.eye(dim), -np.eye(dim)]), stats.beta(1, dim).cdf
    kind, rows, law = {
        "cube": (cn.GaugeBody, axes, stats.uniform(-1, 2).cdf),
        "simplex": (
            cn.SupportBody,
            np.eye(dim + 1, dim) - 0.5 / dim,
            lambda x: beta(x + 0.5 / dim),
        ),
        "cross-polytope": (cn.SupportBody, axes, lambda x: (1 + np.sign(x) * beta(abs(x))) / 2),
    }[name]
    # The stretch is hidden in the units, where only the chains can find it.
    stretch = np.geomspace(1, 100, dim)
    rows = rows * (stretch if kind is cn.SupportBody else 1 / stretch)
    points = made(kind, SHARP, torch.tensor(rows)).sample(1200, seed=0).numpy() / stretch
    assert stats.kstest(points.ravel(), law).statistic * points.size**0.5 < 2.3
    assert abs(np.corrcoef(points[:400].ravel(), points[400:800].ravel())[0, 1]) < 0.08


def test_the_seed_or_pytorchs_generator_fixes_the_samples():
    body = ellipsoid(cn.GaugeBody, [1, 2])
    assert torch.equal(body.sample(5, seed=3), body.sample(5, seed=3))
    torch.manual_seed(0)
    first, second = body.sample(5), body.sample(5)
    torch.manual_seed(0)
    assert torch.equal(first, body.sample(5)) and not torch.equal(first, second)


def volume_of(normals, heights, inside):
    planes = np.column_stack([normals, -heights])
    return ConvexHull(HalfspaceIntersection(planes, np.asarray(inside)).intersections).volume


@pytest.mark.parametrize("kind", KINDS)
def test_halfspaces_come_near_the_best_polygon_and_polyhedron(kind):
    """Those of an ellipsoid are images of the regular polygon and of the dodecahedron."""
    for axes, count, least in (([30, 1], 7, 7 * np.tan(np.pi / 7)), ([5, 1, 0.2], 12, 5.5503)):
        body = ellipsoid(kind, axes, [3.0] * len(axes))
        with torch.inference_mode():
            normals, heights = body.halfspaces(count)
        torch.testing.assert_close(normals.norm(dim=1), torch.ones(count).double())
        torch.testing.assert_close(body.support(normals), heights)
        assert volume_of(normals, heights, body.center) < 1.02 * least * np.prod(axes)


@every_form
def test_halfspaces_touch_and_bound_in_many_dimensions(kind, sharpness):
    body = made(kind, sharpness, *parts(10, 40))
    for count in (11, 30):
        normals, heights = body.halfspaces(count)
        torch.testing.assert_close(body.support(normals), heights)
        ends = [
            linprog(c, normals.numpy(), heights.numpy(), bounds=(None, None))
            for c in np.eye(11, 10) - 0.1
        ]
        assert len(normals) <= count and all(end.success for end in ends)


@pytest.mark.parametrize("kind", KINDS)
def test_a_polytope_of_few_facets_gets_just_those(kind):
    normals, heights = box(kind, [1, 2, 3]).halfspaces(50)
    assert len(normals) == 6 and volume_of(normals, heights, np.zeros(3)) == pytest.approx(6)


@pytest.mark.ci
@every_form
@emulated
def test_the_layer_works_on_a_device_and_in_float32(kind, sharpness):
    tensors = parts(3, 12)
    here, there = (made(kind, sharpness, *(x.to(place) for x in tensors)) for place in ("cpu", GPU))
    points, single = around(here, 6), made(kind, sharpness, *(x.float() for x in tensors))
    torch.testing.assert_close(there.project(points).cpu(), here.project(points))
    torch.testing.assert_close(
        single.project(points), here.project(points).float(), atol=1e-4, rtol=0
    )
    assert there.contains(there.sample(5, seed=0)).all() and single.sample(5).dtype == torch.float32
    normals, heights = there.halfspaces(5)
    torch.testing.assert_close(there.support(normals).cpu(), heights.cpu())
