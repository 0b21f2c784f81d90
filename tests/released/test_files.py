"""What users stored with format 1 opens, reports and resumes."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import convexnet as cn
from tests.oracles import Saved, directions

STORED = Path(__file__).parent / "format1"
SHAPES = sorted(str(file.relative_to(STORED)) for file in STORED.rglob("shape.npz"))
PI = np.pi


@pytest.fixture
def runs(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    for file in tmp_path.rglob("*.json"):
        file.write_text(file.read_text("utf-8").replace("$RUNS", tmp_path.as_posix()), "utf-8")
    return tmp_path


def table(file):
    with open(file, encoding="utf-8") as text:
        return list(csv.DictReader(text))


@pytest.mark.parametrize("name", SHAPES)
def test_a_shape_opens_whole_and_is_written_back_alike(name, tmp_path):
    body, saved = cn.load(STORED / name), Saved(STORED / name)
    body.save(tmp_path / "again.npz")
    again, u = Saved(tmp_path / "again.npz"), directions(50, body.dim)
    assert body.kind == saved.kind == again.kind and again.format == 1
    np.testing.assert_allclose(body(torch.tensor(u)).detach(), saved.boundary(u), atol=1e-10)
    np.testing.assert_allclose(again.boundary(u), saved.boundary(u), atol=1e-10)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("mahler", "volume * polar_volume"),
        ("isoperimetric", "perimeter / (36 * pi * volume**2)**(1/3) - 1"),
        ("saint_venant", "torsion / volume**2"),
        ("torsion_gradient", "torsion_gradient / sqrt(volume)"),
    ],
)
def test_a_stored_value_is_still_that_of_its_shape(name, formula, runs, command):
    stored = json.loads((runs / "finished" / name / "result.json").read_text("utf-8"))
    found = json.loads(command("measure", f"finished/{name}", formula, "--json", folder=None).out)
    assert found[formula]["value"] == pytest.approx(stored["value"], rel=1e-5)


def test_every_run_is_reported(runs, command):
    assert command("report", ".", "-o", "all", folder=None).code == 0
    rows = table(runs / "all" / "summary.csv")
    assert len(rows) == len(list(runs.rglob("config.json"))) == 22
    for row in rows:
        file = runs / "all" / row["folder"] / "result.json"
        stored = json.loads(file.read_text("utf-8")) if file.exists() else {"status": "interrupted"}
        assert row["status"] == stored["status"] and row["value"] == str(stored.get("value") or "")


RESUMED = {
    "custom": (PI / 4, 1e-4),
    "eigenvalue": (37.986, 1e-4),
    "fit": (0.01, 0.1),
    "minkowski": (5e-6, 1),
    "poisson": (-0.0061213, 1e-4),
    "blend": (PI / 8, 1e-4),
    "constant_width": ((PI - 3**0.5) / 2, 1e-3),
}
QUICK = ("custom", "eigenvalue", "fit", "minkowski")


def resumed(name, runs, command, *keys):
    folder = runs / "cut" / name
    before = table(folder / "history.csv")
    with np.load(folder / "checkpoint.npz") as checkpoint:
        steps = json.loads(str(checkpoint["state"]))["steps"]
    run = command("--config-dir", "mine", f"resume=cut/{name}", *keys, folder=None)
    kept, after = (
        [row for row in before if int(row["step"]) <= steps],
        table(folder / "history.csv"),
    )
    assert after[: len(kept)] == kept and int(after[len(kept)]["step"]) >= steps, run.out + run.err
    return json.loads((folder / "result.json").read_text("utf-8")), after[len(kept) :], kept


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in RESUMED]
)
def test_a_run_that_was_cut_goes_on_to_its_optimum(name, runs, command):
    result = resumed(name, runs, command)[0]
    assert cn.Status(result["status"]).ok
    assert result["value"] == pytest.approx(RESUMED[name][0], rel=RESUMED[name][1])


@pytest.mark.parametrize("name", ["custom", "constant_width", "poisson", "blend", "diagram"])
def test_a_run_goes_on_in_its_stage_and_from_its_shape(name, runs, command):
    result, new, old = resumed(name, runs, command, "optimizer.steps=2")
    last = next(row for row in reversed(old) if row["loss"])
    assert result["status"] != "failed" and new[0]["stage"] == last["stage"] == "1"
    assert float(new[0]["value"]) == pytest.approx(float(last["value"]), rel=0.1)


def test_a_finished_run_goes_on_in_a_new_folder_and_serves_as_a_start(runs, command):
    stored = json.loads((runs / "finished/saint_venant/result.json").read_text("utf-8"))
    start = ("problem=saint_venant", "init=finished/saint_venant/shape.npz", "figures=false")
    for number, arguments in enumerate([["resume=finished/saint_venant"], start]):
        run = command(*arguments, "optimizer.steps=8", folder=f"later{number}")
        assert run.code == 0 and stored["value"] < run.result["value"] < 1 / (8 * PI) + 1e-12


SWEEPS = {
    "sweep": "problem=isoperimetric optimizer.steps=5 problem.dim=1,2 seed=0,1",
    "fit_sweep": "problem=fit problem.dim=2 problem.samples=60 seed=0,1",
    "cut_sweep": "problem=custom problem.maximize=volume/diameter**2 restarts=1 seed=0,1",
}


@pytest.mark.parametrize(("name", "skipped"), [("sweep", 2), ("fit_sweep", 2), ("cut_sweep", 1)])
def test_a_sweep_finds_its_jobs_again(name, skipped, runs, command):
    jobs = sorted(runs.glob(f"{name}/*/config.json"))
    run = command("-m", *SWEEPS[name].split(), "figures=false", folder=name)
    assert run.out.count(" earlier") == skipped, run.out + run.err
    assert sorted(runs.glob(f"{name}/*/config.json")) == jobs
    assert sum(cn.Status(row["status"]).ok for row in table(run.folder / "summary.csv")) == 2
