"""Problems as users state them: integrals, regions, further eigenvalues, and Newton's body."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from convexnet import Custom, Eigenvalue, InputError, solve
from convexnet.problems.solving import prepare
from tests.oracles import Saved

slow = pytest.mark.slow
PI = np.pi


def outline(solution, tmp_path):
    solution.body.save(tmp_path / "shape.npz")
    hull = Saved(tmp_path / "shape.npz").hull()
    return hull.points[hull.vertices]


def test_a_smooth_anisotropy_gives_wulffs_ellipse(tmp_path):
    solution = solve(Custom(minimize="boundary_integral(sqrt(nx^2 + 4*ny^2))^2 / area"), restarts=1)
    radii = np.linalg.norm(outline(solution, tmp_path) / [1, 2], axis=1)
    assert solution.value == pytest.approx(8 * PI, rel=1e-7) and np.ptp(radii) < 1e-3 * radii.mean()


@pytest.mark.ci
def test_a_crystalline_anisotropy_gives_wulffs_square(tmp_path):
    solution = solve(Custom(minimize="boundary_integral(abs(nx) + abs(ny))^2 / area"), restarts=1)
    assert solution.value == pytest.approx(16, rel=1e-7)
    assert np.abs(outline(solution, tmp_path)).max(1) == pytest.approx(0.5, abs=1e-3)
    assert solution.metrics["structure"]["corners"] == 4


def test_a_start_finds_a_narrow_peak_far_away():
    problem = Custom(maximize="integral(exp(-(x - 400)^2 - (y + 7)^2))", subject_to="area <= 1e-2")
    start = problem.start(prepare(problem).setup, 0)
    assert start.centroid().tolist() == pytest.approx([400, -7], abs=0.02)


@slow
def test_a_body_finds_a_narrow_peak_far_away(tmp_path):
    peak = "integral(exp(-(x - 40)^2 - (y + 7)^2))"
    solution = solve(Custom(maximize=peak, subject_to="perimeter <= 2*pi"), restarts=1)
    assert solution.value == pytest.approx(PI * (1 - 1 / np.e), rel=1e-6)
    assert np.linalg.norm(outline(solution, tmp_path) - [40, -7], axis=1) == pytest.approx(
        1, abs=2e-3
    )


def test_a_body_that_runs_away_has_no_optimum():
    with pytest.raises(InputError, match="moves away"):
        solve(Custom(minimize="integral(x)", subject_to="area == 1"))


@pytest.mark.ci
def test_support_values_are_constraints():
    limits = ["support(1, 1) <= 2", "support(-1, 0) <= 0", "support(0, -1) <= 0"]
    solution = solve(Custom(maximize="area", subject_to=limits, vertices=3), restarts=1)
    assert solution.value == pytest.approx(2, rel=1e-9)


def test_the_hull_of_a_file_is_a_region(tmp_path):
    np.savetxt(tmp_path / "my plot.csv", [[0, 0], [4, 0], [0, 3], [1, 1]], delimiter=",")
    problem = Custom(maximize="area", subject_to=f"inside {tmp_path / 'my plot.csv'}", vertices=3)
    assert solve(problem, restarts=1).value == pytest.approx(6, rel=1e-9)


@pytest.mark.ci
def test_a_cylinder_is_a_region():
    problem = Custom(3, maximize="volume", subject_to="inside cylinder(1, 3)", vertices=4)
    assert solve(problem, restarts=1).value == pytest.approx(2, rel=1e-8)


@pytest.mark.parametrize(
    ("region", "words"),
    [
        ("cylinder(1)", "radius, height"),
        ("cylinder(-1, 1)", "positive radius"),
        ("cylinder(1, 0)", "give the region a height"),
        ("nothing.stl", "nothing.stl"),
    ],
)
def test_bad_regions_are_refused(region, words):
    with pytest.raises(InputError, match=words):
        Custom(3, maximize="volume", subject_to=f"inside {region}")


@pytest.mark.ci
@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ({"boundary": "steklov", "k": 1, "vertices": 4}, 2 * 0.6882527423362673),
        pytest.param({"boundary": "steklov", "k": 1}, PI**0.5, marks=slow),
        pytest.param({"boundary": "robin", "k": 1, "a": PI**0.5}, PI * 1.5769927308086, marks=slow),
    ],
)
def test_further_eigenvalues_have_a_second_method(keys, value):
    solution = solve(Eigenvalue(**keys), restarts=1)
    assert solution.status.ok and solution.value == pytest.approx(value, rel=1e-7)
    assert solution.metrics["second_value"] == pytest.approx(value, rel=1e-5)


@slow
def test_a_steklov_maximiser_does_not_gain_from_the_solver():
    solution = solve(Eigenvalue(k=3, boundary="steklov"))
    assert solution.status.ok and solution.value > 3.9213
    assert solution.metrics["second_value"] == pytest.approx(solution.value, rel=1e-5)


def resistance(file):
    """Of the upper facets of an OBJ mesh, which must stand on the unit disc."""
    rows = [line.split() for line in file.read_text().splitlines()]
    points = np.array([row[1:] for row in rows if row[:1] == ["v"]], float)
    corners = points[np.array([row[1:] for row in rows if row[:1] == ["f"]], int) - 1]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    base = ConvexHull(points[points[:, 2] < 1e-6, :2])
    assert -base.equations[:, 2].max() > 1 - 1e-7 and abs(points[:, 2].min()) < 1e-7
    assert np.linalg.norm(points[:, :2], axis=1).max() < 1 + 2e-7
    return (normals[:, 2].clip(0) ** 3 / (normals**2).sum(1)).sum(), points[:, 2].max()


def test_newtons_value_is_that_of_the_mesh(command):
    run = command("problem=newton", "problem.height=1.2", "optimizer.steps=12", "figures=false")
    assert resistance(run.folder / "shape.obj") == pytest.approx(
        (run.result["value"], 1.2), rel=2e-7
    )


@slow
@pytest.mark.parametrize(
    ("height", "most", "folds"),
    [(1.5, 0.7005, 3), (1.0, 1.138, 3), (0.7, 1.5457, 4), (0.4, 2.0999, 7)],
)
def test_newtons_bodies(height, most, folds, command):
    run = command("problem=newton", f"problem.height={height}")
    value, top = resistance(run.folder / "shape.obj")
    assert run.code == 0 and value < most and top == pytest.approx(height, abs=1e-7)
    assert f"dihedral{folds}" in run.result["metrics"]["structure"]["symmetry"]
