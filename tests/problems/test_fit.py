import numpy as np
import pytest
from scipy.spatial import KDTree

from convexnet import LBFGS, Fit, GaugeBody, InputError, SupportBody, solve
from convexnet.problems.fit import targets
from convexnet.problems.setup import Parametrization
from tests.oracles import Saved, box, circle, directions, ellipsoid

PAPER_CODE = {
    "ball": (1e-4, 3.4e-3, 1.2e-2),
    "cube": (1e-4, 1.7e-3, 9.0e-3),
    "octahedron": (1e-4, 3.0e-3, 1.7e-2),
}
TURN = np.linalg.qr(np.random.default_rng(5).standard_normal((3, 3)))[0]
U = directions(1000, 3)
CUBE = U / np.abs(U).max(1, keepdims=True)


@pytest.fixture
def fitted(tmp_path):
    def call(rows, symmetry="auto", **keys):
        np.save(tmp_path / "data.npy", rows)
        solution = solve(Fit(data=tmp_path / "data.npy", **keys), symmetry=symmetry)
        assert solution.status.ok
        return solution

    return call


@pytest.mark.parametrize("seeds", [1, pytest.param(5, marks=pytest.mark.slow)])
@pytest.mark.parametrize("target", PAPER_CODE)
def test_accuracy_beats_the_code_of_the_paper(target, seeds):
    for noise, limit in zip((0, 0.01, 0.05), PAPER_CODE[target], strict=True):
        values = [solve(Fit(3, target, noise), seed=1 + seed).value for seed in range(seeds)]
        assert np.median(values) <= limit


def test_acc_is_true_of_the_saved_shape(tmp_path):
    solution = solve(Fit(target="octahedron", noise=0.05, samples=200))
    solution.body.save(tmp_path / "shape.npz")
    u = directions(100_000, 3, 9)
    acc = np.sqrt(
        np.mean((Saved(tmp_path / "shape.npz").p(u / np.abs(u).sum(1)[:, None]) - 1) ** 2)
    )
    assert abs(acc - solution.value) < 5 * solution.error


def test_the_target_takes_no_part_in_any_choice(monkeypatch):
    first, sample = solve(Fit(2, samples=100), restarts=2), targets.sample

    def other_truth(target, dim, count, noise, random):
        return sample(target if noise else "ball", dim, count, noise, random)

    monkeypatch.setattr(targets, "sample", other_truth)
    second = solve(Fit(2, samples=100), restarts=2)
    assert second.value > 5 * first.value
    assert second.body.network.weight.equal(first.body.network.weight)


def test_the_loss_of_the_paper_runs_as_it_stands():
    choices = {"parametrization": Parametrization(units=100), "optimizer": LBFGS(steps=150)}
    solution = solve(Fit(loss="paper"), **choices)
    assert solution.metrics["units"] == 100 and solution.value < 1e-2


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_results_are_in_the_units_of_the_data(fitted, unit):
    offset = unit * np.array([5e6, -3e5, 40])
    found = fitted(unit * U * [100, 10, 1] @ TURN + offset).metrics
    assert found["volume"] == pytest.approx(4000 * np.pi / 3 * unit**3, rel=1e-4)
    assert found["semi_axes"] == pytest.approx(unit * np.array([100, 10, 1]), rel=1e-4)
    assert np.abs(np.array(found["principal_axes"]) @ TURN.T) == pytest.approx(np.eye(3), abs=1e-4)
    assert found["centroid"] == pytest.approx(offset, abs=1e-2 * unit, rel=0)
    assert (found["min_width"], found["max_width"]) == pytest.approx(
        (2 * unit, 200 * unit), rel=1e-4
    )


def test_distances_are_true_of_the_saved_shape(fitted, tmp_path):
    points = circle(300) * [3, 1] + 0.05 * np.random.default_rng(0).standard_normal((300, 2))
    solution = fitted(points)
    solution.body.save(tmp_path / "shape.npz")
    distances = KDTree(Saved(tmp_path / "shape.npz").boundary(circle(200_000))).query(points)[0]
    assert np.sqrt(np.mean(distances**2)) == pytest.approx(solution.value, rel=1e-5)
    assert distances.max() == pytest.approx(solution.metrics["max_distance"], rel=1e-5)
    assert not solution.notes


def test_the_robust_loss_ignores_outliers(fitted):
    points = np.vstack([CUBE, np.random.default_rng(0).uniform(-5, 5, (100, 3))])
    assert fitted(points, loss="robust").metrics["volume"] == pytest.approx(8, rel=2e-3)
    assert "problem.loss=robust" in " ".join(fitted(points).notes)


def test_dents_and_gaps_get_a_warning(fitted):
    dented = circle(400) * (1 + 0.3 * np.cos(4 * np.arctan2(*circle(400).T)))[:, None]
    assert "not convex" in " ".join(fitted(dented).notes)
    assert "only part" in " ".join(fitted(U[U[:, 2] > 0][:200]).notes)


def test_symmetry_completes_a_body_and_finds_its_centre(fitted):
    found = fitted(U[U[:, 0] < 0.5] * [1, 2, 3] + 3, "mirrors", accuracy=1e-4).metrics
    assert found["volume"] == pytest.approx(8 * np.pi, rel=1e-3)
    assert found["centroid"] == pytest.approx([3, 3, 3], abs=1e-3)


def test_support_values_and_widths(fitted):
    reach = np.abs(U) @ [1, 2, 3]
    box = fitted(np.column_stack([U, reach + U @ [50, 0, 0]]), measurement="support")
    assert box.body.kind == "support" and box.metrics["volume"] == pytest.approx(48, rel=1e-3)
    assert box.metrics["centroid"] == pytest.approx([50, 0, 0], abs=1e-3)
    calipers = fitted(np.column_stack([U, 2 * reach]), measurement="width")
    assert calipers.metrics["volume"] == pytest.approx(48, rel=1e-3)


@pytest.mark.parametrize(
    ("rows", "keys", "words"),
    [
        (U[:5], {}, "too few"),
        (np.tile(U[:3], (50, 1)), {}, "too few"),
        (U * [1, 1, 0] @ TURN + 7, {}, "flat"),
        (np.vstack([U, [np.nan, 0, 0]]), {}, "line 1001"),
        (np.column_stack([U, 1 + U[:, 0] ** 2]), {}, "problem.measurement"),
        (np.column_stack([np.abs(U), np.ones(1000)]), {"measurement": "support"}, "half-space"),
        (U, {"dim": 4}, "problem.dim"),
    ],
)
def test_unusable_data_is_refused(fitted, rows, keys, words):
    with pytest.raises(InputError, match=words):
        fitted(rows, **keys)


def test_the_command_reports_and_draws(command, tmp_path):
    np.savetxt(tmp_path / "cube.xyz", CUBE)
    run = command("problem=fit", "problem.data=cube.xyz")
    assert run.code == 0 and "volume 8" in run.out and (run.folder / "shape.png").exists()
    refused = command("problem=fit", "problem.data=cube.xyz", "problem.noise=1", folder="other")
    assert "no effect" in refused.err


@pytest.mark.slow
@pytest.mark.parametrize(("name", "volume"), [("eva.obj", 1.0), ("ryugu.obj", 0.37688)])
def test_real_asteroids(shared_data, name, volume):
    assert solve(Fit(data=shared_data / name)).metrics["volume"] == pytest.approx(volume, rel=0.01)


@pytest.mark.parametrize(
    "start", [ellipsoid(GaugeBody, [3.0, 1.0]), box(SupportBody, [1e-6, 1e-6])]
)
def test_an_array_is_fitted_from_a_start_that_lies_elsewhere(start):
    found = solve(Fit(data=circle(200) * [1, 3] + [100, 50]), init=start).metrics
    assert found["area"] == found["volume"] == pytest.approx(3 * np.pi, rel=1e-4)
    assert found["perimeter"] == pytest.approx(13.36489, rel=1e-3)
