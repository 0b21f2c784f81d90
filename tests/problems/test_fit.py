import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.special import ellipe, gamma

from convexnet import LBFGS, Fit, GaugeBody, InputError, SupportBody, hull_of, solve
from convexnet.errors import Inadmissible
from convexnet.problems.fit import targets
from convexnet.problems.fit.observations import Points
from convexnet.problems.solving import prepare
from convexnet.search.setup import Parametrization
from tests.oracles import Saved, box, circle, directions, ellipsoid, lumpy

PAPER_CODE = {
    "ball": (1e-4, 3.4e-3, 1.2e-2),
    "cube": (1e-4, 1.7e-3, 9.0e-3),
    "octahedron": (1e-4, 3.0e-3, 1.7e-2),
}
TURN = np.linalg.qr(np.random.default_rng(5).standard_normal((3, 3)))[0]
U = directions(1000, 3)
CUBE = U / np.abs(U).max(1, keepdims=True)
OUTLIERS = {
    "a few": lambda random, n, dim: random.uniform(-5, 5, (n // 100, dim)),
    "a tenth": lambda random, n, dim: random.uniform(-5, 5, (n // 10, dim)),
    "a quarter": lambda random, n, dim: random.uniform(-5, 5, (n // 3, dim)),
    "a cluster": lambda random, n, dim: random.normal(3, 0.1, (n // 5, dim)),
    "one": lambda random, n, dim: 1e4 * random.standard_normal((1, dim)),
}


def over_seeds(quick, slow):
    later = (pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, slow))
    return pytest.mark.parametrize("seed", [*range(quick), *later])


def spoiled(shape, dim, outliers, seed):
    """Return a turned cube or long ellipsoid with outliers, as keys of `Fit`, and its volume."""
    random, u = np.random.default_rng([seed, 1]), directions(300 * dim, dim, seed)
    axes = np.array([1, 1, 1, 1] if shape == "cube" else [30, 3, 1, 2])[:dim]
    matrix = axes[:, None] * np.linalg.qr(random.standard_normal((dim, dim)))[0]
    norm, dual = (np.inf, 1) if shape == "cube" else (2, 2)
    volume = 2**dim if shape == "cube" else axes.prod() * np.pi ** (dim / 2) / gamma(dim / 2 + 1)
    if outliers in OUTLIERS:
        points = u / np.linalg.norm(u, norm, axis=1, keepdims=True)
        rows = np.vstack([points, OUTLIERS[outliers](random, len(u), dim)]) @ matrix + 20
        return {"data": rows, "dim": dim}, volume
    values = np.linalg.norm(u @ matrix.T, dual, axis=1)
    values[: len(u) // 10] += np.median(values) * random.uniform(-5, 5, len(u) // 10)
    rows = np.column_stack([u, values + 20 * u.sum(1)])
    return {"data": rows, "measurement": "support", "columns": [*range(1, dim + 2)]}, volume


def finds_outliers(**keys):
    problem = Fit(**keys)
    return problem.observations(prepare(problem).setup).outliers


@pytest.fixture
def fitted(tmp_path):
    def call(rows, symmetry="auto", **keys):
        np.save(tmp_path / "data.npy", rows)
        solution = solve(Fit(data=tmp_path / "data.npy", **keys), symmetry=symmetry)
        assert solution.status.ok
        return solution

    return call


@pytest.mark.slow
@pytest.mark.parametrize("target", PAPER_CODE)
def test_accuracy_beats_the_code_of_the_paper(target):
    """The accuracy of one noisy sample varies by a tenth, so it is the median that is compared."""
    for noise, limit in zip((0, 0.01, 0.05), PAPER_CODE[target], strict=True):
        values = [solve(Fit(3, target, noise), seed=1 + seed).value for seed in range(15)]
        assert np.median(values) <= limit


@pytest.mark.parametrize("target", PAPER_CODE)
def test_accuracy_beats_the_method_of_the_paper_on_the_same_points(target):
    assert solve(Fit(3, target, 0.0)).value <= PAPER_CODE[target][0]
    literal = {"optimizer": "lbfgs", "parametrization": Parametrization("gauge", 100)}
    theirs = solve(Fit(3, target, 0.05, loss="paper"), **literal)
    assert solve(Fit(3, target, 0.05)).value < theirs.value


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


@pytest.mark.ci
@over_seeds(1, 12)
def test_the_robust_loss_ignores_outliers(fitted, seed):
    points = np.vstack([CUBE, np.random.default_rng(seed).uniform(-5, 5, (100, 3))])
    assert fitted(points, loss="robust").metrics["volume"] == pytest.approx(8, rel=2e-3)
    default = fitted(points)
    assert default.metrics["volume"] == pytest.approx(8, rel=2e-3)
    assert "fitted with problem.loss=robust" in " ".join(default.notes)


@pytest.mark.ci
@over_seeds(1, 4)
@pytest.mark.parametrize(
    ("shape", "dim", "outliers"),
    [
        ("cube", 2, "a quarter"),
        ("cube", 3, "one"),
        ("cube", 3, "support values"),
        ("ellipsoid", 2, "a cluster"),
        ("ellipsoid", 3, "support values"),
        pytest.param("ellipsoid", 3, "a quarter", marks=pytest.mark.slow),
        pytest.param("cube", 4, "a tenth", marks=pytest.mark.slow),
    ],
)
def test_outliers_of_any_kind_leave_the_volume_alone(shape, dim, outliers, seed):
    keys, volume = spoiled(shape, dim, outliers, seed)
    solution = solve(Fit(**keys), seed=seed)
    assert solution.status.ok and solution.metrics["volume"] == pytest.approx(volume, rel=2e-3)


@pytest.mark.ci
@over_seeds(1, 6)
@pytest.mark.parametrize("dim", [2, 3, 4])
def test_gross_outliers_are_noticed(dim, seed):
    for shape in ("cube", "ellipsoid"):
        for outliers in (*OUTLIERS, "support values"):
            assert finds_outliers(**spoiled(shape, dim, outliers, seed)[0]), (shape, outliers)


def test_one_outlier_is_noticed_among_many_rows():
    u = directions(50_000, 3)
    assert finds_outliers(data=np.vstack([u, [0, 0, 5]]))
    rows = np.column_stack([u, np.append(5, np.ones(len(u) - 1))])
    assert finds_outliers(data=rows, measurement="support")


@over_seeds(1, 6)
@pytest.mark.parametrize("dim", [2, 3, 4])
def test_sound_data_is_not_taken_for_outliers(dim, seed):
    u = directions(300 * dim, dim, seed)
    noise = np.random.default_rng([seed, 1]).standard_normal(u.shape)
    cube, rod = (u / np.abs(u / [a, 1, 1, 1][:dim]).max(1, keepdims=True) for a in (1, 100))
    lobes = 1 + 0.3 * np.cos(4 * np.arctan2(u[:, :1], u[:, 1:2])) * (u[:, :2] ** 2).sum(1)[:, None]
    clouds = {
        "noisy": cube + 0.1 * noise,
        "few": cube[:30] + 0.01 * noise[:30],
        "half": cube[u[:, 0] > 0],
        "uneven": cube[(u[:, 0] > 0.3) | (np.arange(len(u)) % 20 == 0)],
        "rod": rod + 0.02 * noise,
        "lobes": u * lobes,
        "dent": u * (1 - 0.6 * np.exp(8 * (u[:, :1] - 1))),
    }
    for name, points in clouds.items():
        assert not finds_outliers(data=points, dim=dim), name
    rows = np.column_stack([u, np.abs(u) @ [100, 1, 1, 1][:dim] + 0.1 * noise[:, 0]])
    assert not finds_outliers(data=rows, measurement="support", columns=[*range(1, dim + 2)])


@pytest.mark.ci
@over_seeds(1, 8)
@pytest.mark.parametrize(
    ("loss", "outliers"),
    [("distance", "a tenth"), ("distance", "one"), ("paper", "a tenth"), ("distance", "support")],
)
def test_a_chosen_loss_is_kept_and_gives_a_body_with_a_warning(loss, outliers, seed):
    solution = solve(Fit(**spoiled("cube", 3, outliers, seed)[0], loss=loss), seed=seed)
    assert 0 < solution.metrics["volume"] < np.inf
    assert "use problem.loss=robust" in " ".join(solution.notes)


def test_a_very_far_point_does_not_make_a_plane_figure_of_a_body():
    solution = solve(Fit(data=np.vstack([U[:150], [1e6, 2e5, -3e5]])))
    assert solution.metrics["volume"] == pytest.approx(4 * np.pi / 3, rel=0.02)


@pytest.mark.parametrize("points", [circle(50), U[:150]], ids=["plane", "space"])
def test_a_point_that_is_too_far_to_compute_with_is_named(points):
    with pytest.raises(InputError, match=r"1 point\(s\), such as \(1e\+09, .*delete them"):
        solve(Fit(data=np.vstack([points, np.full(points.shape[1], 1e9)])))


def test_a_step_whose_stretch_overflows_is_inadmissible():
    body = hull_of(CUBE)
    overflowed = body.replace(transform=body.transform * np.inf)
    with pytest.raises(Inadmissible, match="floating point"):
        Points.normalised(CUBE, False).fence(overflowed)


@pytest.mark.ci
def test_dents_and_gaps_get_a_warning(fitted):
    dented = circle(400) * (1 + 0.3 * np.cos(4 * np.arctan2(*circle(400).T)))[:, None]
    assert "not convex" in " ".join(fitted(dented).notes)
    assert "only part" in " ".join(fitted(U[U[:, 2] > 0][:200]).notes)


def test_symmetry_completes_a_body_and_finds_its_centre(fitted):
    found = fitted(U[U[:, 0] < 0.5] * [1, 2, 3] + 3, "mirrors", accuracy=1e-4).metrics
    assert found["volume"] == pytest.approx(8 * np.pi, rel=1e-3)
    assert found["centroid"] == pytest.approx([3, 3, 3], abs=1e-3)


@pytest.mark.ci
def test_support_values_and_widths(fitted):
    reach = np.abs(U) @ [1, 2, 3]
    box = fitted(np.column_stack([U, reach + U @ [50, 0, 0]]), measurement="support")
    assert box.body.kind == "support" and box.metrics["volume"] == pytest.approx(48, rel=1e-3)
    assert box.metrics["centroid"] == pytest.approx([50, 0, 0], abs=1e-3)
    calipers = fitted(np.column_stack([U, 2 * reach]), measurement="width")
    assert calipers.metrics["volume"] == pytest.approx(48, rel=1e-3)
    assert 0 <= calipers.metrics["max_width_uncertainty"] < 1e-3


@pytest.mark.ci
def test_noise_in_a_few_support_values_raises_no_vertex(fitted):
    reach = np.abs(U) @ [1, 2, 3] + 0.01 * np.random.default_rng(0).standard_normal(len(U))
    found = fitted(np.column_stack([U, reach]), measurement="support").metrics
    assert found["units"] == 8
    assert abs(found["volume"] - 48) < 4 * found["volume_uncertainty"] < 1


@pytest.mark.parametrize(
    ("rows", "keys", "words"),
    [
        (U[:5], {}, "too few"),
        (np.tile(U[:3], (50, 1)), {}, "too few"),
        (U * [1, 1, 0] @ TURN + 7, {"dim": 3}, "flat"),
        (np.vstack([U, [np.nan, 0, 0]]), {}, "line 1001"),
        (np.column_stack([U, 1 + U[:, 0] ** 2]), {}, "problem.measurement"),
        (np.column_stack([np.abs(U), np.ones(1000)]), {"measurement": "support"}, "half-space"),
        (U, {"dim": 4}, "problem.dim"),
    ],
)
def test_unusable_data_is_refused(fitted, rows, keys, words):
    with pytest.raises(InputError, match=words):
        fitted(rows, **keys)


@pytest.mark.ci
def test_the_command_reports_and_draws(command, tmp_path):
    np.savetxt(tmp_path / "cube.xyz", CUBE)
    run = command("problem=fit", "problem.data=cube.xyz")
    assert run.code == 0 and "volume 8" in run.out and (run.folder / "shape.png").exists()
    refused = command("problem=fit", "problem.data=cube.xyz", "problem.noise=1", folder="other")
    assert "no effect" in refused.err


@pytest.mark.slow
@pytest.mark.parametrize(("name", "volume"), [("eva.obj", 1.0), ("ryugu.obj", 0.37688)])
def test_real_asteroids(shared_data, name, volume):
    solution = solve(Fit(data=shared_data / name))
    assert solution.metrics["volume"] == pytest.approx(volume, rel=0.01)
    assert "outliers" not in " ".join(solution.notes)


@pytest.mark.parametrize(
    "start",
    [
        ellipsoid(GaugeBody, [3.0, 1.0]),
        box(SupportBody, [1e-6, 1e-6]),
        lumpy(GaugeBody, 2, sharpness=50.0),
    ],
)
def test_an_array_is_fitted_from_a_start_that_lies_elsewhere(start):
    """An exact fit has an RMS residual below 3e-6 of the size, 2; so is off by less than 1e-5."""
    found = solve(Fit(data=circle(200) * [1, 3] + [100, 50]), init=start).metrics
    assert found["area"] == found["volume"] == pytest.approx(3 * np.pi, rel=1e-5)
    assert found["perimeter"] == pytest.approx(12 * ellipe(8 / 9), rel=1e-5)


@pytest.mark.ci
@over_seeds(1, 5)
@pytest.mark.parametrize("units", [None, 8])
def test_a_poor_start_costs_no_accuracy(units, seed):
    u = directions(200, 2, seed)
    problem = Fit(data=u / np.linalg.norm(u, 4, axis=1, keepdims=True) * [1, 5])
    choices = {"seed": seed, "parametrization": Parametrization(units=units)}
    usual = solve(problem, **choices).value
    assert solve(problem, init=box(GaugeBody, [9, 1]), **choices).value <= max(1.1 * usual, 1e-5)
