import csv
import hashlib
import json
import os
import signal

import numpy as np
import pytest
from omegaconf import OmegaConf

from convexnet.runner.collection import read_runs
from convexnet.runner.command import CONFIG_FOLDER
from tests.oracles import circle, need, wait_for
from tests.tracking.test_tracking import records

QUICK = ("-m", "problem=isoperimetric", "optimizer.steps=5", "figures=false")


def sheet(folder):
    with open(folder / "summary.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.usefixtures("no_estimate")
def test_a_bad_job_costs_the_others_nothing(command):
    run = command(*QUICK, "problem.dim=2,1,3")
    rows = sheet(run.folder)
    assert run.code == 1 and [row["status"] for row in rows] == ["failed", "budget", "budget"]
    assert "at least 2" in (run.folder / rows[0]["folder"] / "traceback.txt").read_text()
    assert [row["best"] for row in rows].count("True") == 1


@pytest.mark.ci
@pytest.mark.usefixtures("no_estimate")
def test_a_killed_sweep_goes_on_where_it_was(process, command, tmp_path):
    arguments = ("-m", "problem=isoperimetric", "optimizer=adam", "optimizer.steps=150")
    arguments += ("seed=0,1,2", "figures=false")
    child = process(*arguments, "hydra.sweep.dir=run")

    def halfway():
        histories = sorted(tmp_path.glob("run/*/history.csv"))
        return len(histories) > 1 and histories[1].stat().st_size > 2000

    wait_for(halfway, child)
    child.send_signal(signal.SIGKILL)
    child.wait()
    first = min(tmp_path.glob("run/*/result.json"))
    written = first.stat().st_mtime_ns
    run = command(*arguments)
    assert run.code == 0 and "seed=0: budget earlier" in run.out
    assert first.stat().st_mtime_ns == written
    assert [(row["seed"], row["status"]) for row in sheet(run.folder)] == [
        (seed, "budget") for seed in "012"
    ]


@pytest.mark.ci
def test_the_report_opens_in_a_browser_and_keeps_text_as_text(command, browser):
    hostile = "=<img src=x onerror=document.title=1>"
    arguments = ("-m", "problem.dim=2", f"problem.curvature=2,'{hostile}'", "seed=0,1")
    run = command(*arguments)
    assert f"'{hostile}" in [row["problem.curvature"] for row in sheet(run.folder)]
    assert command("report", "run", "-o", "later", folder=None).code == 0
    for folder in (run.folder, run.folder.parent / "later"):
        browser.get((folder / "report.html").as_uri())
        pictures = browser.find_elements("tag name", "img")
        assert len(pictures) == 2 and all(p.get_property("naturalWidth") > 50 for p in pictures)
        assert hostile in browser.find_element("id", "runs").text and "convexnet" in browser.title
        assert "★" in browser.find_element("css selector", "tr.best").text
        assert "2 of 2" in browser.find_element("id", "seeds").text


@pytest.mark.ci
def test_joblib_divides_the_threads(process, tmp_path, monkeypatch):
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name)
    launcher = ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=run")
    child = process(*QUICK, "problem.dim=1,2,3", *launcher)
    assert "2 of 3 jobs confirmed" in child.communicate()[0] and child.returncode == 1
    threads = [run.result["setup"]["threads"] for run in read_runs([tmp_path]) if run.ok]
    assert len(threads) == 2 and max(threads) <= max(os.cpu_count() // 2, 1)


@pytest.mark.ci
def test_submitit_runs_jobs_and_the_slurm_config_requeues(process, command, tmp_path):
    need("submitit")
    child = process(*QUICK, "seed=0,1", "hydra/launcher=submitit_local", "hydra.sweep.dir=run")
    assert "2 of 2 jobs confirmed" in child.communicate()[0] and child.returncode == 0
    shown = command("hydra/launcher=slurm", "--cfg=hydra", "--package=hydra.launcher", folder=None)
    launcher = OmegaConf.create(shown.out)
    assert launcher._target_.endswith("SlurmLauncher") and launcher.max_num_timeout > 0


@pytest.mark.ci
def test_optuna_gets_the_checked_objective_and_survives_a_bad_trial(process, tmp_path):
    need("optuna")
    search = ("hydra/sweeper=optuna", "hydra.sweeper.n_trials=5", "hydra.sweeper.n_jobs=1")
    child = process(
        *("-m", "problem=saint_venant", "optimizer.steps=3", "figures=false", *search),
        *("hydra.sweeper.sampler.seed=0", "parametrization.units=choice(1,8)"),
        "hydra.sweep.dir=run",
    )
    output = child.communicate()[0]
    runs = read_runs([tmp_path])
    best = OmegaConf.load(tmp_path / "run" / "optimization_results.yaml").best_value
    assert best == -max(run.result["value"] for run in runs if run.ok), output
    assert not all(run.ok for run in runs)


@pytest.mark.ci
@pytest.mark.usefixtures("no_estimate")
def test_wandb_groups_names_and_marks_the_jobs(command):
    run = command(*QUICK, "problem.dim=1,2", "wandb.mode=offline")
    for job in read_runs([run.folder]):
        found = records(job.folder.path)
        text = json.dumps(found)
        assert f"problem.dim={job.keys['problem.dim']}" in text and '/run"' in text
        (end,) = (record["exit"] for record in found if "exit" in record)
        assert bool(end.get("exit_code", end.get("exitCode"))) != job.ok


def test_the_command_of_the_wandb_sweep_file_runs(command):
    file = CONFIG_FOLDER.parent / "experiments" / "wandb_sweep.yaml"
    sweep = OmegaConf.to_container(OmegaConf.load(file))
    assert sweep["command"][-1] == "${args_no_hyphens}" and sweep["metric"]["name"] == "objective"
    fixed = [word for word in sweep["command"] if not word.startswith("$")]
    drawn = [f"{key}={space['values'][0]}" for key, space in sweep["parameters"].items()]
    run = command(*fixed, *drawn, "figures=false")
    assert run.code == 0 and run.result["value"] < 0.5


def test_changed_data_is_fitted_anew_and_never_resumed(command, tmp_path):
    arguments = ("problem=fit", "problem.data=ring.npy", "figures=false")
    for radius in (1, 2):
        np.save(tmp_path / "ring.npy", radius * circle(40))
        assert "earlier" not in command("-m", *arguments).out
    runs = sorted(read_runs([tmp_path]), key=lambda run: run.result["metrics"]["area"])
    assert [round(run.result["metrics"]["area"] / np.pi) for run in runs] == [1, 4]
    assert "has changed" in command(f"resume='{runs[0].folder.path}'", folder="again").err


@pytest.mark.ci
def test_data_is_hashed_once_for_each_content(command, tmp_path, monkeypatch):
    """Size and modification time stay the same, as after `cp -p`."""
    hashed, digest = [], hashlib.file_digest
    monkeypatch.setattr(hashlib, "file_digest", lambda *a: hashed.append(a) or digest(*a))
    arguments = ("-m", "problem=fit", "problem.data=ring.npy", "optimizer.steps=2", "figures=false")
    for radius in (1, 2):
        np.save(tmp_path / "ring.npy", radius * circle(40))
        os.utime(tmp_path / "ring.npy", (1e9, 1e9))
        assert "earlier" not in command(*arguments, "seed=0,1").out and len(hashed) == radius
    assert len({file.read_text() for file in tmp_path.glob("run/*/data.sha256")}) == 2


@pytest.mark.ci
def test_the_report_plots_the_runs_and_the_jobs_share_their_files(command, browser):
    run = command(
        "-m",
        "parametrization.units=32,160",
        "optimizer=lm,lbfgs",
        "wandb.mode=offline",
        "optimizer.steps=9",
    )
    browser.get((run.folder / "report.html").as_uri())
    curves, values = (
        browser.find_element("css selector", f"figure.{kind} svg").get_attribute("textContent")
        for kind in ("curves", "values")
    )
    assert all(word in curves for word in ("steps", "seconds", "units=160 optimizer=lbfgs"))
    assert "parametrization.units" in values and "optimizer" in values
    files = {file.stat().st_ino: file.stat().st_size for file in run.folder.rglob("*")}
    assert sum(files.values()) < 6e6 + 4 * 3e6
    browser.get(next(run.folder.glob("*/shape.html")).as_uri())
    assert browser.find_elements("css selector", ".view canvas")


def test_errors_that_span_decades_get_a_logarithmic_axis():
    from convexnet.figures.comparison import Entry, curves_figure, values_figure
    from convexnet.figures.plots import convergence_figure

    for values, scale in (([0.5, 0.1, 0.03], "log"), ([9.0, 8.5, 8.0], "linear")):
        history = [{"step": n, "seconds": n, "value": value} for n, value in enumerate(values)]
        entries = [Entry("a", {"k": n}, value, 0, 2, history) for n, value in enumerate(values)]
        figures = curves_figure(entries, "", 1), values_figure(entries, ["k"], "")
        for figure in (*figures, convergence_figure(history, "error", values[-1], None)):
            assert figure.axes[0].get_yscale() == scale


@pytest.mark.ci
def test_optuna_keeps_its_study_in_a_database(process, tmp_path):
    optuna = need("optuna")
    study = "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1"
    storage = "hydra.sweeper.storage=sqlite:///x.db", "hydra.sweeper.study_name=mine"
    child = process(*QUICK, *study, *storage, "seed=range(9)", "hydra.sweep.dir=run")
    output = child.communicate()[0]
    assert child.returncode == 0, output
    assert len(optuna.load_study("mine", f"sqlite:///{tmp_path}/x.db").trials) == 2


def test_a_database_that_optuna_cannot_open_is_refused(command, monkeypatch):
    need("optuna")
    monkeypatch.setattr("importlib.metadata.version", lambda name: "2.1")
    run = command(*QUICK, "hydra/sweeper=optuna", "hydra.sweeper.storage=sqlite:///x.db")
    assert run.code == 2 and "sqlalchemy<2" in run.err


def test_keys_that_were_added_leave_the_folders_of_earlier_jobs_their_names():
    from convexnet.compat import without_later_keys

    adam = OmegaConf.to_container(OmegaConf.load(CONFIG_FOLDER / "optimizer" / "adam.yaml"))
    released = {"_target_", "steps", "seconds", "tolerance", "lr"}
    assert set(without_later_keys({"optimizer": adam})["optimizer"]) == released
    assert "clip" in without_later_keys({"optimizer": adam | {"clip": 1}})["optimizer"]


@pytest.mark.ci
def test_the_report_prefers_no_fit_that_follows_the_noise(command, tmp_path):
    noise = 0.05 * np.random.default_rng(0).standard_normal((40, 2))
    np.save(tmp_path / "ring.npy", circle(40) + noise)
    swept = "parametrization.units=null,40", "problem.loss=distance,paper"
    command("-m", "problem=fit", "problem.data=ring.npy", "figures=false", *swept)
    with open(tmp_path / "run" / "summary.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert sorted(row["problem.loss"] for row in rows if row["best"] == "True") == [
        "distance",
        "paper",
    ]
    chosen, large = (row for row in rows if row["problem.loss"] == "distance")
    assert float(large["value"]) < float(chosen["value"])
    assert float(large["held_out_residual"]) > float(chosen["held_out_residual"])
    assert (chosen["best"], large["best"]) == ("True", "False")
    notes = [run.result["notes"] for run in read_runs([tmp_path / "run"])]
    assert sum("take a smaller one" in " ".join(each) for each in notes) == 1
