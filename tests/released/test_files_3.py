"""What users stored with checkpoints of format 3 opens, reports, resumes and verifies."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import convexnet as cn
from tests.released.test_files_2 import heights, quick_or_slow, result_of, table

STORED = Path(__file__).parent / "format3"
SHAPES = sorted(str(file.relative_to(STORED)) for file in STORED.rglob("shape.npz"))
PI = np.pi


@pytest.fixture
def runs(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    for file in tmp_path.rglob("*.json"):
        file.write_text(file.read_text("utf-8").replace("$RUNS", tmp_path.as_posix()), "utf-8")
    return tmp_path


@pytest.mark.parametrize("name", SHAPES)
def test_a_shape_opens_whole_and_is_written_back_alike(name, tmp_path):
    body = cn.load(STORED / name)
    body.save(tmp_path / "again.npz")
    u = np.random.default_rng(0).standard_normal((20, body.dim))
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    (kind, center, values), again = heights(STORED / name, u), heights(tmp_path / "again.npz", u)
    assert body.kind == kind == again[0]
    np.testing.assert_allclose(again[1], center, atol=1e-10)
    np.testing.assert_allclose(again[2], values, rtol=1e-10)


@pytest.mark.parametrize("name", ["plane", "derived", "equation"])
def test_a_stored_value_is_still_that_of_its_shape(name, runs, command):
    stored = result_of(runs / "finished" / name)
    run = command("measure", f"finished/{name}", stored["label"], "--json", folder=None)
    (found,) = json.loads(run.out).values()
    errors = found["error"] + stored["error"]
    assert errors < 1e-6 * stored["value"]
    assert found["value"] == pytest.approx(stored["value"], abs=errors)


def test_every_run_is_reported(runs, command):
    assert command("report", ".", "-o", "all", folder=None).code == 0
    rows = table(runs / "all" / "summary.csv")
    assert len(rows) == len(list(runs.rglob("config.json"))) == 13
    for row in rows:
        folder = runs / "all" / row["folder"]
        ended = (folder / "result.json").exists()
        stored = result_of(folder) if ended else {"status": "interrupted"}
        assert row["status"] == stored["status"] and row["value"] == str(stored.get("value") or "")


# The corners of the unit square are rounded by arcs of this radius, for a perimeter of 3.5.
RADIUS = 0.5 / (8 - 2 * PI)
RESUMED = {
    "plane_killed": pytest.approx(3**-0.5, rel=1e-7),
    "derived": pytest.approx(6, rel=1e-7),
    "plane_later": pytest.approx(1 - (4 - PI) * RADIUS**2, rel=1e-5),
    "equation": pytest.approx(4 * PI**2 / 3**0.5, rel=1e-7),
    "longer": pytest.approx(((475 + 29 * 145**0.5) / 250) ** 0.5, rel=1e-7),
    "eigenvalue": pytest.approx(37.986, rel=1e-4),
    "adam": pytest.approx(0, abs=1e-5),
    "lightcurves": pytest.approx(0.01, rel=0.1),  # The noise of the curves.
}


@pytest.mark.parametrize("name", quick_or_slow(RESUMED, list(RESUMED)[:2]))
def test_a_run_that_was_cut_goes_on_to_its_optimum(name, runs, command):
    """It goes on in its folder, which keeps the history up to its checkpoint and adds to it."""
    folder = runs / "cut" / name
    before = table(folder / "history.csv")
    with np.load(folder / "checkpoint.npz") as checkpoint:
        assert checkpoint["format"] == 3
        steps = json.loads(str(checkpoint["state"]))["steps"]
    run = command(f"resume=cut/{name}", folder=None)
    result = result_of(folder)
    assert run.code == 0 and cn.Status(result["status"]).ok, run.out + run.err
    assert result["value"] == RESUMED[name]
    kept = [row for row in before if int(row["step"]) <= steps]
    after = table(folder / "history.csv")
    assert len(after) > len(kept) > 0
    assert all(old.items() <= new.items() for old, new in zip(kept, after, strict=False))


@pytest.mark.parametrize("name", quick_or_slow(["plane", "equation", "lightcurves"], ["plane"]))
def test_a_finished_run_goes_on_in_a_new_folder(name, runs, command):
    folder = runs / "finished" / name
    files = {file: file.read_bytes() for file in folder.iterdir()}
    run = command(f"resume=finished/{name}", folder="later")
    assert run.code == 0, run.out + run.err
    # The residual of a fit depends on its path, and so on the processor.
    agreement = 0.05 if name == "lightcurves" else 1e-7
    assert run.result["value"] == pytest.approx(result_of(folder)["value"], rel=agreement)
    assert {file: file.read_bytes() for file in files} == files


def test_a_sweep_finds_its_finished_job_again(runs, command):
    jobs = sorted(runs.glob("sweep/*/config.json"))
    keys = "problem=custom problem.maximize=area/diameter^2 problem.vertices=4 restarts=1 seed=0"
    run = command("-m", *keys.split(), "optimizer=adam", "figures=false", folder="sweep")
    assert run.code == 0 and run.out.count(" earlier") == 1, run.out + run.err
    assert sorted(runs.glob("sweep/*/config.json")) == jobs


def test_a_certificate_still_proves_its_bound_and_no_better_one(runs, command):
    file = runs / "triangle.json"
    run = command("verify", file, folder=None)
    assert run.code == 0 and "0.5773502692" in run.out and "min_width >= 1" in run.out
    file.write_text(json.dumps(json.loads(file.read_text("utf-8")) | {"upper": "0.577"}), "utf-8")
    assert command("verify", file, folder=None).code != 0
