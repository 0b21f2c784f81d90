"""Asteroids from light curves, against a plain computation facet by facet."""

import numpy as np
import pytest
import torch

import convexnet as cn
from convexnet.io.lightcurves import read_light_curves
from convexnet.problems.lightcurves.photometry import pole_of
from convexnet.problems.solving import prepare
from experiments.asteroids import Asteroid, noisy, trial, write_curves
from tests.oracles import geometry

slow = pytest.mark.slow
TRUTH = Asteroid.random(3, 6.0)._replace(longitude=70.0, latitude=40.0)
POINT = "2450000.5 1.0 1 0 0 1 0.2 0\n"


def simulated(path, calibrated=False, phase=(0, 0.1, 0)):
    curves = geometry(12, calibrated=calibrated)
    write_curves(path, curves, noisy(7 * TRUTH.brightness(curves, phase), 0.003, 0))
    return read_light_curves(path)


def degrees_between(metrics, longitude, latitude):
    cosine = pole_of(metrics["pole_longitude"], metrics["pole_latitude"]) @ pole_of(
        longitude, latitude
    )
    return np.degrees(np.arccos(min(cosine, 1)))


def from_the_exported_files(folder, curves, stem=""):
    """Return the brightness as DAMIT's conventions have it."""
    lines = (folder / f"{stem}shape.txt").read_text().splitlines()
    vertices = np.loadtxt(lines[1 : 1 + int(lines[0].split()[0])])
    *spin, epoch, angle, a, d, k, lambert = map(
        float, (folder / f"{stem}spin.txt").read_text().split()
    )
    assert (angle, lambert) == (0, 0.1)
    return Asteroid(vertices, *spin, epoch).brightness(curves, (a, d, k))


def relative_rms(curves, model):
    pairs = [
        (curves.brightness[own], model[own])
        for own in curves.curve == np.unique(curves.curve)[:, None]
    ]
    return np.mean(np.concatenate([a / a.mean() - b / b.mean() for a, b in pairs]) ** 2) ** 0.5


@pytest.mark.ci
def test_a_run_finds_the_spin_and_writes_files_that_give_its_value(command, tmp_path):
    curves = simulated(tmp_path / "curves.txt")
    # The given period lies in the next local minimum.
    period = 6 + 36 / (48 * np.ptp(curves.dates))
    run = command("problem=lightcurves", "problem.data=curves.txt", f"problem.period={period}")
    metrics = run.result["metrics"]
    assert run.code == 0 and degrees_between(metrics, 70, 40) < 3
    assert abs(metrics["period"] - 6) < 3 * metrics["period_uncertainty"] < 1e-4
    assert min(degrees_between(pole, 250, 40) for pole in metrics["poles"]) < 15
    assert "the mirror pole" in run.out and "spins" not in run.out
    value = relative_rms(curves, from_the_exported_files(run.folder, curves))
    assert value == pytest.approx(run.result["value"], rel=0.02) and value < 0.005
    rival = relative_rms(curves, from_the_exported_files(run.folder, curves, "rival1_"))
    assert rival == pytest.approx(metrics["poles"][1]["rms_residual"], rel=0.02)
    assert all((run.folder / f"{name}.png").exists() for name in ("shape", "lightcurves", "search"))
    again = command(f"resume={run.folder}", "figures=false", folder="again")
    for name in ("rival1_shape.txt", "trials.csv"):
        assert (again.folder / name).read_text() == (run.folder / name).read_text()


def test_a_scan_that_is_cut_short_says_so_and_keeps_its_best_fit(tmp_path):
    simulated(tmp_path / "curves.txt")
    problem = cn.Lightcurves(data=tmp_path / "curves.txt", period=[6.0, 6.01])
    solution = cn.solve(problem, optimizer=cn.LevenbergMarquardt(steps=12))
    assert "the scan was stopped after" in str(solution)
    assert solution.value < 1.5 * min(trial[-1] for trial in problem.inversion.trials)


@slow
def test_a_scan_on_calibrated_curves_finds_the_period_the_size_and_the_phase_law(command, tmp_path):
    curves = simulated(tmp_path / "curves.txt", True, (0.5, 0.1, -0.9))
    run = command("problem=lightcurves", "problem.data=curves.txt", "problem.period=[5.996,6.005]")
    metrics = run.result["metrics"]
    assert abs(metrics["period"] - 6) < 1e-4 and degrees_between(metrics, 70, 40) < 3
    assert abs(metrics["phase_slope"] + 0.9) < 3 * metrics["phase_slope_uncertainty"]
    ratios = from_the_exported_files(run.folder, curves) / curves.brightness
    assert np.abs(ratios - 1).max() < 0.03


@pytest.mark.parametrize("calibrated", [False, True])
def test_the_jacobian_is_that_of_the_residuals(calibrated, tmp_path):
    simulated(tmp_path / "curves.txt", calibrated)
    problem = cn.Lightcurves(data=tmp_path / "curves.txt", period=6.0)
    search, setup = problem.inversion, prepare(problem).setup
    values = {name: each.value for name, each in search.parameters.items()} | {
        "pole_latitude": 30.0
    }
    fitter = search.fitter(setup, 0)
    misfit = fitter.misfit(fitter.with_values(setup.random(10, 0, 1.3), values))
    x = misfit.coordinates.start
    residuals, rows = (torch.cat(column) for column in zip(*misfit.jacobian(x), strict=True))
    torch.testing.assert_close(residuals, misfit.residuals(x), atol=1e-7, rtol=1e-5)
    # The brightness has kinks at the limb and the terminator, which would spoil differences.
    weights = torch.tensor(np.random.default_rng(0).standard_normal((5, len(residuals))))
    exact = torch.autograd.functional.jacobian(lambda x: weights @ misfit.residuals(x), x)
    assert ((weights @ rows - exact).norm(dim=0) < 1e-3 * exact.norm(dim=0) + 1e-7).all()


def test_there_is_no_limit_on_the_curves_or_the_points(tmp_path):
    curves = geometry(120, 90)
    write_curves(tmp_path / "many.txt", curves, curves.brightness)
    read = read_light_curves(tmp_path / "many.txt")
    assert len(read.dates) == 10_800 and len(read.calibrated) == 120


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "STARTMETADATA\nOBJECTNUMBER=43\nENDMETADATA\nDATA=2450000.5|11.2\n",
            "ALCDEF.*to the Sun",
        ),
        ("1\n2 0\n" + POINT, "ends before curve 1"),
        ("1\n1 0\n" + 2 * POINT, "line 4 follows"),
        ("1\n1 2\n" + POINT, "flag 2"),
        ("1\n1 0\n2450000.5 1.0 1 0 0\n", "line 3.*8 numbers"),
        ("1\n1 0\n" + POINT.replace("1.0", "-1.0"), "not positive"),
        ("x,y\n1,2\n", "line 1 should hold the number of curves"),
        ("1\n1 0\n" + POINT, "too few points"),
    ],
)
def test_a_bad_file_is_refused(text, words, tmp_path):
    (tmp_path / "bad.txt").write_text(text)
    with pytest.raises(cn.InputError, match=words):
        cn.Lightcurves(data=tmp_path / "bad.txt", period=6)


@pytest.mark.parametrize("period", [None, -1, [7, 6], [1, 2, 3], ["a", "b"], [0.001, 100]])
def test_a_bad_period_is_refused(period, tmp_path):
    simulated(tmp_path / "curves.txt")
    with pytest.raises(cn.InputError, match="problem.period"):
        cn.Lightcurves(data=tmp_path / "curves.txt", period=period)


def test_fit_and_measure_point_to_the_right_problem(command, tmp_path):
    simulated(tmp_path / "curves.txt")
    for arguments in (["problem=fit", "problem.data=curves.txt"], ["measure", "curves.txt"]):
        run = command(*arguments, folder=None)
        assert run.code and "use problem=lightcurves" in run.err


@slow
def test_a_body_that_spins_about_its_middle_axis_is_warned_of(tmp_path):
    tumbler, curves = (
        TRUTH._replace(vertices=TRUTH.vertices[:, [0, 2, 1]]),
        geometry(12, calibrated=True),
    )
    write_curves(tmp_path / "curves.txt", curves, noisy(tumbler.brightness(curves), 0.003, 0))
    solution = cn.solve(cn.Lightcurves(data=tmp_path / "curves.txt", period=6.0))
    assert "away from its shortest axis" in str(solution)


@slow
@pytest.mark.parametrize(
    ("name", "period", "pole", "residual"),
    [("ariadne", 5.76198, (253.3, -16.9), 0.01567), ("hertha", 8.4006, (271.7, 52.6), 0.0194)],
)
def test_real_asteroids(name, period, pole, residual, shared_data):
    solution = cn.solve(cn.Lightcurves(data=shared_data / f"{name}_lightcurves.txt", period=period))
    assert solution.value <= residual and degrees_between(solution.metrics, *pole) < 5
    assert min(degrees_between(p, pole[0] + 180, pole[1]) for p in solution.metrics["poles"]) < 10


@slow
def test_two_standard_errors_cover_the_truth(shared_data):
    curves = read_light_curves(shared_data / "ariadne_lightcurves.txt")
    rows = [list(trial(curves, 6.0, seed).values())[2:] for seed in range(200, 210)]
    assert (np.abs(rows) <= 2).mean() >= 0.9
