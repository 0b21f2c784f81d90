"""Outlines whose pieces are known, and the names, positions and exports of known shapes."""

import itertools
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.stats import special_ortho_group

import convexnet as cn
from convexnet.bodies.position import isotropic, mapped, upright_rotation
from convexnet.bodies.reading import read_body
from convexnet.bodies.structure import structure
from tests.oracles import circle, directions, ellipsoid, need

DISC = circle(3000)
GOLDEN = (1 + 5**0.5) / 2


def cube(dim):
    return np.array(list(itertools.product((-1.0, 1.0), repeat=dim)))


def cross(dim):
    return np.vstack([np.eye(dim), -np.eye(dim)])


def simplex(dim):
    return np.linalg.svd(np.eye(dim + 1) - 1 / (dim + 1))[0][:, :dim]


def rounded(corners, radius=1.0):
    return (np.array(corners, float)[:, None] + radius * DISC).reshape(-1, 2)


def reuleaux(count):
    corners = np.exp(2j * np.pi * np.arange(count) / count)[:, None]
    angles = np.linspace(-1, 1, 500) * np.pi / (2 * count)
    z = (corners - 2 * np.cos(np.pi / (2 * count)) * corners * np.exp(1j * angles)).ravel()
    return np.column_stack([z.real, z.imag])


def tilted(points, seed=0):
    return cn.hull_of(points @ special_ortho_group.rvs(points.shape[1], random_state=seed) + 3)


def random_outline(random):
    """Return the points of a random outline, and its pieces as (kind, length, turn, corner).

    The directions are drawn first. The lengths then close the outline, and are drawn again until
    none is short."""
    while True:
        count = random.integers(3, 8)
        kinds = random.choice(["side", "arc", "curve"], count, p=[0.4, 0.4, 0.2])
        following = np.roll(kinds, -1)
        # Only a corner tells two sides apart, or a curve from a curved neighbour.
        needed = (kinds == following) & (kinds != "arc")
        needed |= (kinds != following) & (kinds != "side") & (following != "side")
        corners = random.uniform(0.3, 1, count) * (needed | (random.random(count) < 0.4))
        turns = random.uniform(0.6, 1.5, count) * (kinds != "side")
        corners, turns = np.array([corners, turns]) * 2 * np.pi / (corners + turns).sum()
        headings = random.uniform(0, 7) + np.append(0, (turns + corners).cumsum()[:-1])
        paths = []
        for kind, heading, turn in zip(kinds, headings, turns, strict=True):
            steps = 1 if kind == "side" else int(turn / random.uniform(0.002, 0.008))
            t = (np.arange(steps) + 0.5) / steps
            speeds = np.exp(random.choice([-1, 1]) * turn * t) if kind == "curve" else 1 + 0 * t
            paths.append(speeds / speeds.sum() * np.exp(1j * (heading + turn * t)))
        chords = np.array([[path.sum().real, path.sum().imag] for path in paths]).T
        lengths = random.uniform(0.5, 2, count)
        lengths -= np.linalg.pinv(chords) @ chords @ lengths
        radii = np.log(lengths.clip(1e-9) / np.maximum(turns, 1e-9))
        twins = (kinds == following) & (corners == 0) & (np.abs(radii - np.roll(radii, -1)) < 0.3)
        if lengths.min() > 0.3 and not twins.any() and corners.max() < 2.6:
            z = np.concatenate([x * path for x, path in zip(lengths, paths, strict=True)]).cumsum()
            pieces = list(zip(kinds, lengths, *np.degrees([turns, corners]), strict=True))
            return np.column_stack([z.real, z.imag]), pieces


def rebuilt(pieces):
    """Return points of the outline, from nothing but the entries of `pieces`."""
    parts, t = [], np.linspace(0, 1, 400)
    for piece in pieces:
        start, end = complex(*piece["start"]), complex(*piece["end"])
        if piece["kind"] == "arc":
            center = complex(*piece["center"])
            parts.append(center + (start - center) * np.exp(1j * np.radians(piece["turn"]) * t))
            assert abs(parts[-1][-1] - end) < 1e-9 * piece["radius"]
        controls = np.array(piece.get("control_points", [piece["start"]])) @ [1, 1j]
        for a, b, c, d in zip(*(controls[n::3] for n in range(4)), strict=False):
            parts.append(a * (1 - t) ** 3 + 3 * t * (1 - t) * (b + t * (c - b)) + d * t**3)
        parts.append([start, end])
    z = np.concatenate(parts)
    return np.column_stack([z.real, z.imag])


def hausdorff(first, second):
    u = circle(997)
    return np.abs((u @ first.T).max(1) - (u @ second.T).max(1)).max()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_a_random_outline_gives_its_pieces_back(seed):
    points, expected = random_outline(np.random.default_rng(seed))
    found = structure(cn.hull_of(points))
    pieces = found["pieces"]
    assert len(pieces) == len(expected)
    first = np.abs(np.array([piece["start"] for piece in pieces]) - points[-1]).sum(1).argmin()
    for piece, (kind, length, turn, corner) in zip(np.roll(pieces, -first), expected, strict=True):
        assert piece["kind"] == kind and piece["length"] == pytest.approx(length, abs=2e-3)
        assert (piece["turn"], piece["corner"]) == pytest.approx((turn, corner), abs=0.5)
        assert bool(piece["corner"]) == bool(corner)
    assert sum(piece["turn"] + piece["corner"] for piece in pieces) == pytest.approx(360, abs=1e-6)
    assert hausdorff(rebuilt(pieces), points) < found["distance"] + 2e-5 < 2e-4


def test_a_slightly_bent_side_is_one_and_the_pieces_have_the_symmetry():
    points = np.vstack([cube(2) * [3, 1], [[-1, 1.00002], [1, 1.00003], [3.00001, 0.99999]]])
    found = structure(tilted(points))
    assert found["name"] == "rectangle" and sum(found["angles"]) == pytest.approx(360)
    assert found["lengths"][:2] == pytest.approx(found["lengths"][2:], rel=1e-12)
    assert 1e-6 < found["distance"] < 1e-4


ICOSAHEDRON = np.vstack([np.roll(np.c_[[0] * 4, cube(2) * [1, GOLDEN]], n, 1) for n in range(3)])
LENS = DISC[DISC[:, 1] > 0.5] - [0, DISC[DISC[:, 1] > 0.5, 1].min()]


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("equilateral triangle", circle(3)),
        ("square", cube(2)),
        ("regular 11-gon", circle(11)),
        ("rhombus", cross(2) * [1, 1.01]),
        ("Reuleaux triangle", reuleaux(3)),
        ("Reuleaux pentagon", reuleaux(5)),
        ("stadium", rounded([[0, 0], [2, 0]])),
        ("lens", np.vstack([LENS, -LENS])),
        ("disc", DISC),
        ("ellipse", DISC * [1, 1.7]),
        ("cube", cube(3)),
        ("cube", cube(5)),
        ("box", cube(3) * [1, 1, 1.01]),
        ("regular octahedron", cross(3)),
        ("cross-polytope", cross(6)),
        ("regular simplex", simplex(7)),
        ("tetrahedron", simplex(3) * [1, 1, 1.01]),
        ("regular icosahedron", ICOSAHEDRON),
        ("regular dodecahedron", ConvexHull(ICOSAHEDRON).equations[:, :3]),
        ("ellipse", circle(1500) * [20, 1]),
        ("parallelepiped", cube(3) @ [[1, 0, 0], [0, 0.005, 0], [0, 0.004, 0.003]]),
        (None, np.array([[0, 0], [1, 0], [1, 0.001], [0, 0.0011]])),
        (None, circle(5) * [1, 1.01]),
        (None, reuleaux(3) * [1, 1.02]),
        (None, rounded([[0, 0], [2, 0]]) * [1.03, 1]),
        (None, np.sign(DISC) * np.abs(DISC) ** 0.97),
        (None, cross(3) * [1, 1, 1.01]),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_a_shape_gets_its_name_and_no_other(name, points):
    assert structure(tilted(points)).get("name") == name


@pytest.mark.parametrize(
    "points",
    [circle(1500) * [20, 1], circle(3000) * [1e4, 1], circle(720_000)[:400]],
    ids=["long", "needle", "sliver"],
)
def test_a_thin_shape_is_rebuilt_within_its_width(points):
    body = cn.hull_of(points)
    found = structure(body)
    assert sum(x["turn"] + x["corner"] for x in found["pieces"]) == pytest.approx(360)
    assert found["distance"] < 0.005 * cn.measure(body, "min_width")[0].value


def test_a_symmetry_is_not_claimed_beyond_what_holds():
    assert structure(cn.hull_of(DISC[58:-58]))["symmetry"] == "mirror"
    assert structure(cn.hull_of([(0, 0), (1, 0), (0.3, 0.01)]))["symmetry"] == "none"
    assert structure(tilted(cube(5)))["symmetry"] == "group of order 3840"


def test_names_of_round_bodies():
    half = DISC[DISC[:, 0] >= 0]
    for name, meridian in {
        "cylinder": [(1, 0), (1, 3)],
        "cone": [(1, 0), (0, 3)],
        "ball": half,
        "capsule": np.vstack([half, half + [0, 2]]),
        None: [(1, 0), (0.9, 3)],
    }.items():
        assert structure(cn.revolved(meridian, 4)).get("name") == name
    assert structure(ellipsoid(cn.GaugeBody, [3.0, 2, 1]))["name"] == "ellipsoid"


def test_facets_are_counted_by_kind():
    prism = np.c_[np.tile(circle(5), (2, 1)), np.repeat([0, 1], 5)]
    assert structure(tilted(prism))["facets_by_vertices"] == {"4": 5, "5": 2}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "points",
    [cube(2), cube(3) * [3, 2, 1], cube(4), cube(5), cross(3), cross(4), rounded(cube(2), 0.5)]
    + [(cube(3)[:, None] + 0.5 * directions(3000, 3)).reshape(-1, 3)],
    ids=[
        "square",
        "box",
        "4D cube",
        "5D cube",
        "octahedron",
        "4D cross",
        "rounded square",
        "rounded cube",
    ],
)
def test_a_tilted_body_is_put_upright(points, seed):
    body, u = tilted(points, seed), directions(100, points.shape[1])
    turn = upright_rotation(body)
    found = mapped(body.replace(center=body.center - body.centroid()), turn).support(u)
    assert np.linalg.det(turn) == pytest.approx(1)
    slack = 0.02 if points.shape[1] == 3 and len(points) > 99 else 1e-3
    np.testing.assert_allclose(found, (u @ points.T).max(1), atol=slack)


def test_a_sheared_cube_is_a_cube_in_isotropic_position():
    body = cn.hull_of(cube(4) @ np.random.default_rng(0).normal(size=(4, 4)))
    assert structure(body)["name"] == "parallelepiped"
    assert structure(isotropic(body))["name"] == "cube"
    assert isotropic(body).volume().item() == pytest.approx(body.volume().item())


def test_an_optimum_is_saved_in_its_standard_position():
    solution = cn.solve(cn.Custom(minimize="volume * polar_volume"), symmetry="central")
    assert solution.metrics["position"] == "isotropic" and "shape: square" in str(solution)
    assert solution.body.support(cross(2)).numpy() == pytest.approx(0.5)
    assert solution.panels()[0].title == "Optimal shape"


def test_an_imposed_mirror_stays_where_it_is():
    problem = cn.Custom(minimize="area", subject_to="min_width >= 1")
    u = directions(20, 2)
    for symmetry in ("mirror_x", "mirror_y"):
        body = cn.solve(problem, symmetry=symmetry).body
        (mirror,) = [g for g in cn.symmetry_group(symmetry, 2) if np.linalg.det(g) < 0]
        np.testing.assert_allclose(body.support(u @ mirror), body.support(u), atol=1e-9)


def test_only_a_converged_run_is_drawn_as_optimal():
    problem = cn.Custom(minimize="perimeter / area", subject_to="inside box(3, 2)")
    solution = cn.solve(problem, optimizer=cn.BFGS(steps=2))
    assert solution.status != "converged" and "ptimal" not in solution.panels()[0].title
    assert "position" not in solution.metrics


def test_second_moments():
    names = "inertia_x", "inertia_y", "inertia_xy"
    triangle = cn.hull_of(np.array([[0, 0], [3, 0], [0, 2]]) + 7.0)
    found = [each.value for each in cn.measure(triangle, *names)]
    assert found == pytest.approx([3 * 8 / 36, 2 * 27 / 36, -36 / 72])
    found = [each.value for each in cn.measure(ellipsoid(cn.GaugeBody, [2.0, 1]), *names)]
    assert found == pytest.approx([np.pi / 2, 2 * np.pi, 0], abs=1e-8)
    value, error = cn.measure(cn.hull_of(DISC * [2, 1]), "inertia_xy")[0]
    assert abs(value) <= error < 1e-10
    found = cn.measure(cn.revolved([(1, 0), (1, 3)]), "inertia_x", "inertia_z")
    assert [each.value for each in found] == pytest.approx([3 * np.pi, 1.5 * np.pi])


def test_a_drawing_has_true_lines_and_arcs_in_the_users_coordinates(command, tmp_path):
    ezdxf = need("ezdxf")
    points = rounded(cube(2) * [20, 10] + [100, -50], 10)
    cn.hull_of(points).save(tmp_path / "a.npz")
    run = command("measure", "a.npz", "area", "--export=a.dxf", "--export=a.svg", folder=None)
    assert run.err.count("4 lines, 4 arcs, within") == 2
    arcs = ezdxf.readfile(tmp_path / "a.dxf").modelspace().query("ARC")
    drawn = np.array([[p.x, p.y] for arc in arcs for p in arc.flattening(1e-5)])
    assert len(arcs) == 4 and hausdorff(drawn, points) < 1e-4
    path = re.search(r' d="(.*?)"', (tmp_path / "a.svg").read_text())[1]
    assert (path.count("L"), path.count("A")) == (4, 4)
    start = np.array(path.split()[1].split(","), float)
    assert np.linalg.norm(points - start, axis=1).min() < 0.03


def test_a_curve_is_drawn_as_a_spline(command, tmp_path):
    ezdxf = need("ezdxf")
    ellipsoid(cn.GaugeBody, [2.0, 1]).save(tmp_path / "a.npz")
    run = command("measure", "a.npz", "area", "--export=a.dxf", folder=None)
    (spline,) = ezdxf.readfile(tmp_path / "a.dxf").modelspace()
    drawn = np.array([[p.x, p.y] for p in spline.flattening(1e-7)])
    stated = float(re.search(r"within (\S+)", run.err)[1])
    assert hausdorff(drawn, circle(20_000) * [2, 1]) < 1.1 * stated + 1e-6 < 1e-4


@pytest.mark.parametrize("dim", [2, 3, 5])
def test_a_polytope_goes_to_csv_in_any_dimension(dim, command, tmp_path):
    tilted(cube(dim)).save(tmp_path / "a.npz")
    command("measure", "a.npz", "volume", "--export=v.csv", "--export=halfspaces.csv", folder=None)
    for name, rows in (("v.csv", 2**dim), ("halfspaces.csv", 2 * dim)):
        assert len((tmp_path / name).read_text().splitlines()) == rows + 1
        body = read_body(tmp_path / name).body
        assert body.volume().item() == pytest.approx(2**dim)
        assert body.centroid().numpy() == pytest.approx(3)
