"""A fit says how sure it is, and invents nothing."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from convexnet import Fit, InputError, solve
from convexnet.problems.fit.observations import Points
from convexnet.status import with_uncertainty
from experiments.coverage import STUDIES, trial
from experiments.specimens import SPECIMENS, Cloud
from tests.oracles import circle, directions

PI = np.pi


def noisy(points, noise):
    return points + noise * np.random.default_rng(1).standard_normal(points.shape)


def test_the_errors_of_a_circle_are_those_of_a_mean(command, tmp_path):
    np.savetxt(tmp_path / "ring.csv", noisy(100 * circle(400), 2), delimiter=",")
    run = command("problem=fit", "problem.data=ring.csv")
    metrics = run.result["metrics"]
    assert metrics["area_uncertainty"] == pytest.approx(200 * PI * 2 / 400**0.5, rel=0.4)
    assert (
        abs(metrics["area"] - 1e4 * PI)
        < 4 * metrics["area_uncertainty"]
        > 1e6 * metrics["area_error"]
    )
    assert min(metrics["semi_axes_uncertainty"]) > 0.1 and metrics["max_width_uncertainty"] < 2
    assert (
        "one standard error" in run.out and "read 400 points" in run.out and not run.result["notes"]
    )


def test_support_values_have_errors_too():
    u = circle(200)
    metrics = solve(
        Fit(data=np.column_stack([u, noisy(np.ones(200), 0.01)]), measurement="support")
    ).metrics
    assert metrics["perimeter_uncertainty"] == pytest.approx(2 * PI * 0.01 / 200**0.5, rel=0.4)


def test_the_volume_that_noise_adds_is_taken_away():
    """Uncorrected, the radius is too large by the variance: here nine standard errors."""
    metrics = solve(Fit(data=noisy(directions(8000, 3), 0.1))).metrics
    assert abs(metrics["volume"] - 4 * PI / 3) < 3.5 * metrics["volume_uncertainty"] < 0.12


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (25.42848, 0.163, "25.43 ± 0.16"),
        (1234.56, 23, "1235 ± 23"),
        (226726.0, 2345, "2.267e+05 ± 2.3e+03"),
    ],
)
def test_only_supported_digits_are_printed(value, error, text):
    assert with_uncertainty(value, error) == text


@pytest.mark.parametrize("dim", [2, 3])
def test_points_that_thin_out_towards_corners_leave_no_gap(dim):
    samples = (directions(1000, dim, seed) for seed in range(9))
    cubes = (u / np.abs(u).max(1, keepdims=True) for u in samples)
    shares = [Points.normalised(points, False).gaps.share for points in cubes]
    assert np.median(shares) < 0.005 and max(shares) < 0.01


def test_an_open_cylinder_is_closed_at_its_ends():
    rings = np.vstack([np.insert(circle(24), 2, z, 1) for z in np.linspace(0, 3, 7)])
    solution = solve(Fit(data=rings, measurement="points"))
    assert solution.body.support([[0, 0, 1.0], [0, 0, -1]]).sum() == pytest.approx(3, abs=0.15)
    assert solution.metrics["volume"] == pytest.approx(3 * PI, rel=0.05)
    assert 0.15 < solution.metrics["unsupported"] < 0.3 and "only part" in " ".join(solution.notes)


@pytest.mark.slow
def test_two_parts_stay_within_their_hull(tmp_path):
    parts = [trimesh.creation.box().apply_translation([x, 0, 0]) for x in (0, 5)]
    trimesh.util.concatenate(parts).export(tmp_path / "two.stl")
    solution = solve(Fit(data=tmp_path / "two.stl"))
    assert (
        np.abs(solution.body.mesh().vertices - [2.5, 0, 0]) < 1.05 * np.array([3, 0.5, 0.5])
    ).all()
    assert "not convex" in " ".join(solution.notes)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_long_body_with_flat_sides(seed):
    u = directions(9000, 3, seed)
    points = (
        u
        / (u**4).sum(1, keepdims=True) ** 0.25
        * [12, 3, 1]
        @ Rotation.random(random_state=seed).as_matrix()
    )
    solution = solve(Fit(data=noisy(points[:4000], 0.01)))
    assert (solution.body.gauge(points[4000:]) - 1).square().mean().sqrt() < 4e-3


@pytest.mark.slow
def test_a_million_points():
    solution = solve(Fit(data=noisy(directions(10**6, 3) * [3, 2, 1], 0.01)))
    assert solution.status.value == "converged" and solution.value == pytest.approx(0.01, rel=5e-3)
    assert (
        abs(solution.metrics["volume"] - 8 * PI)
        < 3.5 * solution.metrics["volume_uncertainty"]
        < 0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ellipsoid", "box", "uneven"])
def test_two_standard_errors_mostly_cover_the_volume(name):
    cloud = Cloud(300, 0.05 / SPECIMENS[name].radius)
    trials = [trial(name, cloud, seed) for seed in range(200, 225)]
    errors, stated = np.transpose([(each.errors[0], each.stated[0]) for each in trials])
    assert np.sum(np.abs(errors) < 2 * stated) >= 20 and np.median(stated) < 2 * errors.std()


@pytest.mark.slow
@pytest.mark.parametrize("study", [name for name in STUDIES if "30000" not in name])
def test_two_standard_errors_mostly_cover_every_size(study):
    """At a true rate of 90 %, fewer than 19 of 24 happen in one case of 36."""
    dim, measurement, _ = STUDIES[study]
    names = [name for name, body in SPECIMENS.items() if body.dim == dim]
    trials = [trial(names[seed % len(names)], measurement, seed) for seed in range(300, 324)]
    covered = [np.abs(each.errors) < 2 * np.array(each.stated) for each in trials]
    assert np.sum(covered, 0).min() >= 19


def test_a_mask_gives_the_object_and_not_its_pixels_centres():
    """The centres lie half a pixel inside, which would take 60 from the area."""
    y, x = np.ogrid[:64, :64]
    found = solve(Fit(data=np.hypot(x - 31.3, y - 32.2) < 20, spacing=2)).metrics
    assert abs(found["area"] / 4 - 400 * PI) < 3 * found["area_uncertainty"] / 4 < 20
    assert found["min_width"] == pytest.approx(80, abs=0.6)


def test_the_sides_of_an_upright_rectangle_are_known_to_a_pixel_however_long_they_are():
    found = solve(Fit(data=np.pad(np.ones((30, 90), bool), 5))).metrics
    assert found["min_width"] == pytest.approx(30, abs=0.1)
    assert 0.25 < found["min_width_uncertainty"] < 0.7


@pytest.mark.ci
def test_what_lies_beyond_the_chords_is_open(command, tmp_path):
    heights = np.array([-98, -96, -92, -81, -62, -26, -16, -5, 4, 20, 56, 72])
    half = 140 * np.sqrt(1 - (heights / 125) ** 2)
    points = np.column_stack([np.append(half, -half), np.tile(heights, 2)])
    np.savetxt(tmp_path / "chords.txt", noisy(points, np.array([1.5, 0])))
    run = command("problem=fit", "problem.data=chords.txt")
    found = run.result["metrics"]
    for key, truth in (("area", 140 * 125 * PI), ("min_width", 250)):
        least, greatest = found[f"{key}_range"]
        assert least < truth < greatest < 2 * truth and least < found[key] < greatest
        assert abs(found[key] - truth) < 2 * found[f"{key}_uncertainty"]
    assert 150 < found["min_width_range"][0] < 170 and "leaves open the area" in run.out + run.err


def test_a_range_is_that_of_convexity():
    """Between the corners of a regular octagon, a body can reach the star that its sides make."""
    found = solve(Fit(data=circle(8))).metrics
    tip = np.cos(PI / 8) / np.cos(PI / 4)
    least, greatest = found["max_width_range"]
    assert least == pytest.approx(2, abs=0.01) and greatest == pytest.approx(2 * tip, abs=0.02)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.ci)])
def test_the_figure_paints_no_error_where_there_is_no_data(dim):
    random = np.random.default_rng(3)
    points = random.standard_normal((200 * dim, dim))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    points = (points + 0.005 * random.standard_normal(points.shape))[points[:, 0] > 0]
    stretch = np.array([30.0, 3.0, 5.0])[:dim]
    solution = solve(Fit(data=points * stretch + 100))
    (panel,) = (each for each in solution.panels() if each.title.startswith("Uncertainty"))
    vertices = (panel.mesh.vertices - 100) / stretch
    lid, dome = np.linalg.norm(vertices, axis=1) < 0.6, vertices[:, 0] > 0.5
    assert lid.any() and np.isnan(panel.colours[lid]).all()
    assert np.isfinite(panel.colours[dome]).all()


@pytest.mark.ci
@pytest.mark.parametrize("seed", range(3))
def test_a_gap_is_not_taken_for_the_bias_of_noise(seed):
    random = np.random.default_rng(seed)
    angles = random.uniform(0, PI, 120)
    points = np.column_stack([12 * np.cos(angles), 7 * np.sin(angles)])
    solution = solve(Fit(data=points + 0.25 * random.standard_normal(points.shape)))
    # A disc as thick as the half ellipse has the bias (σ/r)².
    assert abs(solution.metrics.get("noise_bias", 0)) < 2 * (0.25 / 3.5) ** 2


@pytest.mark.ci
def test_half_a_cylinder_s_length_has_no_upper_bound(command, tmp_path):
    sides = [(x, y) for x in np.linspace(0, 3, 20) for y in (-1, 1)]
    np.savetxt(tmp_path / "u.txt", [*sides, *circle(40)[circle(40)[:, 0] < 0]])
    run = command("problem=fit", "problem.data=u.txt")
    least, greatest = run.result["metrics"]["area_range"]
    assert least == pytest.approx(6 + PI / 2, rel=0.1) and greatest is None
    assert "no upper bound" in run.out + run.err


@pytest.mark.parametrize(("factor", "verdict"), [(1, "agree"), (0.2, "do not"), (5, "do not")])
def test_rows_are_weighted_by_their_deviations(factor, verdict):
    """The area's error is that of the 40 precise rows, 2π σ/√40."""
    sigma = np.where(np.arange(120) % 3, 0.1, 0.002)
    points = noisy(circle(120), sigma[:, None])
    solution = solve(Fit(data=np.rec.fromarrays([*points.T, factor * sigma], names="x,y,sigma")))
    found, error = solution.metrics, 2 * PI * 0.002 / 40**0.5
    assert abs(found["area"] - PI) < 4 * error and f"the residuals {verdict}" in str(solution)
    assert 0.7 < found["area_uncertainty"] / (max(factor, 1) * error) < 3
    assert found["reduced_chi_square"] * factor**2 == pytest.approx(1, abs=0.4)


def test_a_deviation_of_zero_is_refused():
    rows = np.rec.fromarrays([*circle(9).T, np.arange(9.0)], names="x,y,error")
    with pytest.raises(InputError, match="row 1 .* not positive"):
        Fit(data=rows)


def test_the_axes_of_an_ellipse_are_fitted_and_not_taken_from_the_hull():
    points = noisy(circle(400) * [2, 1], 0.03)
    points[0] += [0.2, 0]
    found = solve(Fit(data=points)).metrics
    assert (np.abs(np.array(found["semi_axes"]) - [2, 1]) < 0.012).all()
