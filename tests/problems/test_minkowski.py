import numpy as np
import pytest
import trimesh
from scipy.spatial import ConvexHull

from convexnet import InputError, Minkowski, Status, solve
from tests.oracles import Saved, directions


def paper(x, y, z):
    return sum(2.25 * (np.sin(6 * s * x) + 1) * (np.cos(6 * y) + 1) + 0.5 for s in (1, -1))


def true_error(solution, curvature, tmp_path):
    solution.body.save(tmp_path / "shape.npz")
    normals = directions(1500, solution.body.dim, 7)
    errors = Saved(tmp_path / "shape.npz").gauss_curvature(normals) / curvature(*normals.T) - 1
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize(
    ("keys", "curvature"),
    [
        pytest.param({}, paper, marks=pytest.mark.ci),
        ({"curvature": "1e6*(1+0.5*z**2)"}, lambda x, y, z: 1e6 * (1 + 0.5 * z**2)),
        (
            {"dim": 2, "curvature": "1.5+cos(5*x*y+y*y)"},
            lambda x, y: 1.5 + np.cos(5 * x * y + y * y),
        ),
        pytest.param(
            {"dim": 4, "curvature": "1+0.3*w*x"},
            lambda x, y, z, w: 1 + 0.3 * w * x,
            marks=pytest.mark.ci,
        ),
    ],
)
def test_the_saved_body_has_the_curvature(keys, curvature, tmp_path):
    solution = solve(Minkowski(**keys), seed=3)
    assert solution.status is Status.CONVERGED and solution.value <= 1e-3
    assert true_error(solution, curvature, tmp_path) == pytest.approx(solution.value, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("choices", "limit"),
    [({"symmetry": "none"}, 1e-3), ({"optimizer": "lbfgs"}, 1e-2), ({"optimizer": "adam"}, 2e-2)],
)
def test_the_default_target_by_other_routes(choices, limit, tmp_path):
    assert true_error(solve(Minkowski(), **choices), paper, tmp_path) <= limit


def test_open_curvature_is_refused_or_projected():
    with pytest.raises(InputError, match=r"0\.268 of the total area.*problem\.project=true"):
        Minkowski(dim=2, curvature="2+x")
    solution = solve(Minkowski(dim=2, curvature="2+x", project=True))
    assert solution.value < 1e-4 and "closing defect" in solution.notes[0]


def facet_error(path, normals, areas):
    mesh = trimesh.load(path, process=False)
    found = np.bincount((mesh.face_normals @ normals.T).argmax(1), mesh.area_faces, len(areas))
    return np.abs(found - areas).sum() / areas.sum()


def facets_of(points):
    hull = ConvexHull(points)
    a, b, c = points[hull.simplices].swapaxes(0, 1)
    return hull.equations[:, :3], np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2, hull.volume


@pytest.mark.parametrize("axes", [(1, 1, 1), (100, 1, 1), (3e-3, 3e-3, 1e-4)])
def test_a_polytope_is_recovered_from_its_facets(axes, tmp_path):
    turn = np.linalg.qr(directions(3, 3, 1))[0]
    normals, areas, volume = facets_of(directions(60, 3) * axes @ turn)
    np.savetxt(tmp_path / "facets.csv", np.column_stack([normals, areas]), delimiter=",")
    solution = solve(Minkowski(data=tmp_path / "facets.csv"))
    solution.body.mesh().save(tmp_path / "shape.obj")
    assert solution.status is Status.CONVERGED
    assert facet_error(tmp_path / "shape.obj", normals, areas) < 1e-8
    assert solution.metrics["volume"] == pytest.approx(volume, rel=1e-8)


def test_repeated_normals_merge_and_a_small_defect_is_reported(tmp_path):
    (tmp_path / "sides.txt").write_text("1 0 1\n1 0 1\n0 1 3\n-1 0 2.0001\n0 -1 3\n")
    solution = solve(Minkowski(data=tmp_path / "sides.txt"))
    assert solution.metrics["volume"] == pytest.approx(6, rel=1e-4) and solution.value < 1e-12
    assert "merged 1" in solution.notes[0] and "closing defect of 1e-05" in solution.notes[1]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [("1 0 1\n0 1 1\n-1 0 1", "half-space"), ("1 0 1\n0 1 1\n-1 0 2\n0 -1 1", "problem.project")],
)
def test_facets_that_bound_no_body_are_refused(rows, cause, tmp_path):
    (tmp_path / "sides.txt").write_text(rows)
    with pytest.raises(InputError, match=cause):
        Minkowski(data=tmp_path / "sides.txt")


def test_the_asteroid(shared_data, command):
    run = command(f"problem.data={shared_data / 'ariadne_areas.txt'}")
    rows = np.array((shared_data / "ariadne_areas.txt").read_text().split()[1:], float).reshape(
        -1, 4
    )
    normals = rows[:, 1:] / np.linalg.norm(rows[:, 1:], axis=1, keepdims=True)
    assert run.code == 0 and facet_error(run.folder / "shape.obj", normals, rows[:, 0]) <= 1e-8
    assert run.result["metrics"]["volume"] == pytest.approx(13218.329, abs=1e-3)
