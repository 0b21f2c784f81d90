"""Asteroids from light curves, against a plain computation facet by facet."""

import numpy as np
import pytest
import torch

import convexnet as cn
from convexnet.io.lightcurves import LightCurves, read_light_curves
from convexnet.problems.lightcurves.noise import Noise
from convexnet.problems.lightcurves.periodogram import POLES
from convexnet.problems.lightcurves.photometry import Photometry, pole_of
from convexnet.problems.lightcurves.scan import range_around
from convexnet.problems.solving import prepare
from convexnet.search.driver.state import load_state, save_state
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


def scanned(problem, state=None, steps=None):
    search = prepare(problem, optimizer=cn.LevenbergMarquardt(steps=steps))
    search.trainer.begin(state or search.state)
    problem.inversion.scan.run(search.trainer)
    return problem.inversion.scan, search.state


def test_a_scan_that_is_cut_short_says_so_and_has_no_errors(tmp_path):
    simulated(tmp_path / "curves.txt")
    problem = cn.Lightcurves(data=tmp_path / "curves.txt", period=[5.9, 6.1])
    solution = cn.solve(problem, optimizer=cn.LevenbergMarquardt(steps=1))
    assert "the scan was stopped before its end" in str(solution) and solution.status == "budget"
    assert "period_uncertainty" not in solution.metrics
    assert solution.value < 1.5 * min(trial[-1] for trial in problem.inversion.trials)


@pytest.mark.ci
def test_a_scan_resumes_where_it_stopped(tmp_path):
    simulated(tmp_path / "curves.txt")

    def problem():
        return cn.Lightcurves(data=tmp_path / "curves.txt", period=[5.98, 6.03])

    (whole, all_steps), (part, state) = scanned(problem()), scanned(problem(), steps=1)
    save_state(state, tmp_path / "checkpoint.npz")
    rest, state = scanned(
        problem(), load_state(tmp_path / "checkpoint.npz", *2 * [torch.zeros(())])
    )
    assert part.left and not rest.left and state.steps == all_steps.steps > 1
    assert rest.spins == whole.spins and abs(1 / rest.spins[0].frequency - 6) < 2e-4
    assert POLES[rest.spins[0].pole] @ pole_of(70, 40) > np.cos(np.radians(20))


def test_a_period_is_known_to_its_last_digit_and_may_be_synodic():
    days = np.repeat(np.arange(0.0, 4000, 40), 2) + np.tile([0, 0.1], 100)
    around = np.radians(0.25 * days)
    sun = np.column_stack([np.cos(around), np.sin(around), 0 * days])
    curves = LightCurves(days, 1 + 0 * days, sun, sun, np.arange(200) // 2, np.zeros(100, bool), [])
    synodic = 1 / (1 / 6 - 0.25 / 360 / 24)
    for period, truth, most in ((synodic, 6, 0.003), (6.12, 6.129, 0.013), (6, 6.9, 1.01)):
        least, greatest = range_around(period, Photometry(curves))
        assert least < truth < greatest and greatest - period < most


def test_each_curve_gets_its_own_noise_and_weight():
    curves = geometry(8, 120)
    levels = np.where(np.arange(8) % 2, 0.05, 0.005)
    errors = levels[curves.curve] * np.random.default_rng(0).standard_normal(960)
    photometry = Photometry(curves._replace(brightness=TRUTH.brightness(curves) * (1 + errors)))
    noise = Noise(photometry, 6.0)
    assert noise.levels[1::2] == pytest.approx(0.05, rel=0.3) and noise.levels[::2].max() < 0.011
    deviations = noise.deviations(errors)
    assert deviations[120] > 3.5 * deviations[0]
    assert 0.7 < noise.compared(errors)["residual_over_noise"] < 1.2


@pytest.mark.ci
@pytest.mark.parametrize(
    ("amplitude", "words"), [(0, "no rotation is detected"), (1, "times the noise")]
)
def test_a_fit_that_explains_nothing_is_not_converged(amplitude, words, tmp_path):
    curves = geometry(12)
    # The second body has a period that lies outside the scan.
    brightness = TRUTH._replace(period=6.37).brightness(curves) ** amplitude
    write_curves(tmp_path / "curves.txt", curves, noisy(brightness, 0.003, 0))
    solution = cn.solve(cn.Lightcurves(data=tmp_path / "curves.txt", period=[5.99, 6.01]))
    assert solution.status != "converged" and words in solution.message
    assert not [name for name in solution.metrics if name.endswith("_uncertainty")]
    assert "standard error" not in str(solution)


@pytest.mark.ci
def test_half_the_period_is_told_of_the_whole(tmp_path):
    simulated(tmp_path / "curves.txt")
    solution = cn.solve(cn.Lightcurves(data=tmp_path / "curves.txt", period=3.001))
    assert solution.status != "converged" and "period_uncertainty" not in solution.metrics
    assert float(solution.message.rpartition("problem.period=")[2]) == pytest.approx(6, abs=1e-3)


@pytest.mark.ci
def test_rivals_are_ranked_as_they_are_judged(tmp_path):
    curves = geometry(3)
    write_curves(tmp_path / "curves.txt", curves, noisy(TRUTH.brightness(curves), 0.01, 0))
    solution = cn.solve(cn.Lightcurves(data=tmp_path / "curves.txt", period=6.001))
    poles = solution.metrics["poles"]
    residuals = [pole["weighted_residual"] for pole in poles]
    assert len(poles) > 1 and residuals == sorted(residuals)
    assert min(pole["behind"] for pole in poles) == 0 and "resolution" not in solution.message
    open_ = any(not (pole["told_apart"] or pole["mirror"]) for pole in poles[1:])
    assert (solution.status == "converged") != open_


def test_magnitudes_are_recognised_and_converted(tmp_path):
    curves, path = geometry(4), tmp_path / "curves.txt"
    brightness = TRUTH.brightness(curves)
    write_curves(path, curves, 13 - 2.5 * np.log10(brightness))
    with pytest.raises(cn.InputError, match="problem.brightness=magnitudes"):
        cn.Lightcurves(data=path, period=6)
    ratios = read_light_curves(path, "magnitudes").brightness / brightness
    assert ratios == pytest.approx(ratios[0])
    assert read_light_curves(path, "intensities").brightness.min() > 10


def test_two_scales_of_dates_and_the_unlit_side_are_refused(tmp_path):
    curves, path = geometry(4), tmp_path / "curves.txt"
    for changed, words in (
        (curves._replace(dates=curves.dates - 2400000.5 * (curves.curve == 2)), "curve 3.*MJD"),
        (curves._replace(earth=-curves.sun), "phase angle.*180°"),
    ):
        write_curves(path, changed, curves.brightness)
        with pytest.raises(cn.InputError, match=words):
            read_light_curves(path)


def test_further_words_may_follow_the_counts(tmp_path):
    (tmp_path / "curves.txt").write_text("1 curves\n2 1 0.012 2008-09-01.4 R\n" + 2 * POINT)
    assert read_light_curves(tmp_path / "curves.txt").calibrated.tolist() == [True]


@slow
def test_a_body_that_spins_about_its_longest_axis_is_found(tmp_path):
    truth, curves = TRUTH._replace(vertices=TRUTH.vertices[:, [1, 2, 0]]), geometry(12)
    write_curves(tmp_path / "curves.txt", curves, noisy(truth.brightness(curves), 0.003, 0))
    solution = cn.solve(cn.Lightcurves(data=tmp_path / "curves.txt", period=6.001))
    assert degrees_between(solution.metrics, 70, 40) < 5 and solution.value < 0.006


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
        ('[{"LightCurve": {}}]', "plain-text export"),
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
    [
        *(("ariadne", period, (253.3, -16.9), 0.01567) for period in (5.76198, 5.7617, 5.763)),
        *(("hertha", period, (271.7, 52.6), 0.0194) for period in (8.4006, 8.403)),
    ],
)
def test_real_asteroids(name, period, pole, residual, shared_data):
    solution = cn.solve(cn.Lightcurves(data=shared_data / f"{name}_lightcurves.txt", period=period))
    assert solution.status == "converged"
    reach = max(5, solution.metrics["pole_latitude_uncertainty"])
    assert solution.value <= residual and degrees_between(solution.metrics, *pole) < reach
    assert min(degrees_between(p, pole[0] + 180, pole[1]) for p in solution.metrics["poles"]) < 10


@slow
def test_two_standard_errors_cover_the_truth(shared_data):
    curves = read_light_curves(shared_data / "ariadne_lightcurves.txt")
    rows = [list(trial(curves, 6.0, seed).values())[4:] for seed in range(200, 210)]
    assert (np.abs(rows) <= 2).mean() >= 0.9
