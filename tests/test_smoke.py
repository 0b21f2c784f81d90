"""A short pass through every dependency. `make test-lowest` runs it at their lower bounds."""

import csv
import json
import math
from pathlib import Path

import laspy
import numpy as np
import pytest
import tifffile

import convexnet as cn
from tests.oracles import directions

pytestmark = pytest.mark.slow
SHORT = ("optimizer.steps=10", "restarts=1", "figures=false")


def succeeded(run):
    assert run.code == 0, run.out + run.err
    assert not (run.folder / "traceback.txt").exists(), (run.folder / "traceback.txt").read_text()
    return run.result


def test_the_default_run_draws_and_logs_offline(command):
    run = command("wandb.mode=offline")
    assert succeeded(run)["value"] < 1e-3 and run.err == ""
    assert (run.folder / "shape.png").read_bytes().startswith(b"\x89PNG")
    (log,) = run.folder.glob("wandb/offline-run-*/*.wandb")
    assert all(part in log.read_bytes() for part in (b"checked", b"image-file", b"shape.npz"))


@pytest.mark.parametrize("solver", ["spectral", "mfs", "rbf", "fem", "pinn"])
def test_each_solver_comes_near_the_disc(solver, command):
    result = succeeded(command("problem=saint_venant", f"solver={solver}", *SHORT))
    assert result["value"] == pytest.approx(result["reference"]["value"], rel=5e-2)


@pytest.mark.parametrize(
    "line",
    [
        "problem=isoperimetric optimizer=adam parametrization=support",
        "problem=isoperimetric problem.dim=3 optimizer=lbfgs quadrature=lebedev",
        "problem=isoperimetric problem.dim=3 quadrature=sobol device.dtype=float32",
        "problem=mahler problem.folds=3",
        "problem=eigenvalue problem.k=1 solver=fem",
        "problem=eigenvalue problem.boundary=neumann figures=true",
        "problem=poisson",
        "problem=torsion_gradient",
        "problem=custom problem.maximize=inradius/diameter",
        "problem=diagram problem.shapes=6 figures=true",
    ],
)
def test_each_problem_gives_a_checked_value(line, command):
    short = [key for key in SHORT if not (key.startswith("restarts") and "diagram" in line)]
    result = succeeded(command(*short, *line.split()))
    assert math.isfinite(result["value"]) and result["error"] < 0.1


def test_a_curved_optimum_is_refined(command):
    problem = ("problem.minimize='perimeter / area'", "problem.subject_to='inside box(1, 1)'")
    result = succeeded(command("problem=custom", *problem, "restarts=1"))
    assert result["value"] == pytest.approx(2 + math.sqrt(math.pi), rel=1e-6)


def test_points_are_fitted_and_the_mesh_is_read_and_measured(command):
    np.savetxt("points.csv", directions(300, 3) * [1, 2, 3], delimiter=",", header="x,y,z")
    succeeded(command("problem=fit", "problem.data=points.csv", "problem.accuracy=1e-2"))
    assert command("measure", "run", "volume", "--export", "body.stl", folder=None).code == 0
    found = json.loads(command("measure", "body.stl", "volume", "--json", folder=None).out)
    assert found["volume"]["value"] == pytest.approx(8 * math.pi, rel=5e-2)


def test_a_stack_a_survey_and_an_outline_are_read(command):
    stack = np.zeros((9, 9, 9), np.uint8)
    stack[1:4, 2:6, 3:8] = 255
    tifffile.imwrite("stack.tif", stack, compression="lzw")
    survey = laspy.create(point_format=0)
    survey.x, survey.y, survey.z = np.array([[0, 2, 0, 0], [0, 0, 3, 0], [0, 0, 0, 4.0]])
    survey.write("survey.laz")
    Path("outline.wkt").write_text("POLYGON ((0 0, 2 0, 0 3, 0 0))", encoding="utf-8")
    for name, volume in {"stack.tif": 2 * 3 * 4, "survey.laz": 4, "outline.wkt": 3}.items():
        run = command("measure", name, "volume", "--json", folder=None)
        assert run.code == 0, run.err
        assert json.loads(run.out)["volume"]["value"] == pytest.approx(volume)


def test_the_square_is_measured():
    square = cn.hull_of([[0, 0], [1, 0], [1, 1], [0, 1]])
    found = cn.measure(square, "inradius", "cheeger", "dirichlet(1)")
    expected = [0.5, 2 + math.sqrt(math.pi), 2 * math.pi**2]
    assert [value for value, _ in found] == pytest.approx(expected, rel=1e-4)


def test_a_run_is_resumed(command):
    first = succeeded(command("problem=isoperimetric", *SHORT))
    assert succeeded(command("resume=run", folder="again"))["value"] < first["value"]


def test_joblib_sweeps(process, tmp_path):
    launcher = ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=sweep")
    child = process("-m", "problem=isoperimetric", "seed=0,1", *SHORT, *launcher)
    output = child.communicate()[0]
    assert child.returncode == 0 and (tmp_path / "sweep" / "report.html").exists(), output
    with open(tmp_path / "sweep" / "summary.csv", encoding="utf-8") as file:
        assert sorted(row["seed"] for row in csv.DictReader(file)) == ["0", "1"]
