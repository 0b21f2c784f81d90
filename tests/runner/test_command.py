import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate
from omegaconf import OmegaConf

from convexnet import Status
from convexnet.io.folder import RunFolder, parse_history
from convexnet.runner.command import CONFIG_FOLDER
from convexnet.runner.config import GROUPS
from experiments.asteroids import Asteroid, write_curves
from tests.oracles import geometry

QUICK = ("problem=isoperimetric", "optimizer.steps=5")
OPTIONS = [
    (group, file.stem) for group in GROUPS for file in sorted((CONFIG_FOLDER / group).iterdir())
]


def light_curves(folder):
    """Write a file, and return the keys that `problem=lightcurves` cannot do without."""
    write_curves(folder / "curves.txt", geometry(), Asteroid.random(0, 6.0).brightness(geometry()))
    return [f"problem.data='{folder / 'curves.txt'}'", "problem.period=6"]


def samples(folder, labelled):
    """Likewise for the sets from samples."""
    points = np.random.default_rng(0).normal(size=(200, 2))
    np.savetxt(folder / "samples.txt", np.c_[points, np.abs(points).sum(1) < 1.5])
    keys = ["problem.labels=3"] if labelled else ["problem.columns=[1,2]"]
    return [f"problem.data='{folder / 'samples.txt'}'", *keys]


def test_a_run_writes_its_folder(command):
    run = command("problem.curvature=2")
    names = "result.json shape.npz shape.obj history.csv checkpoint.npz shape.png shape.pdf"
    for name in [*names.split(), "convergence.png", "convergence.pdf"]:
        assert (run.folder / name).stat().st_size > 100
    keys = "format problem status message value error training_value reference evaluations seconds"
    assert set(run.result) >= {*keys.split(), "metrics", "seed", "versions"}
    assert run.code == 0 and run.result["status"] == Status.CONVERGED and run.err == ""
    assert "±" in run.out and str(run.folder) in run.out
    assert RunFolder(run.folder).history()[-1]["checked"] == run.result["value"]


@pytest.mark.parametrize(("group", "option"), OPTIONS)
def test_every_config_builds_its_class_with_the_defaults_of_python(group, option, tmp_path):
    needed = {"custom": ["problem.minimize=perimeter/sqrt\\(volume\\)"]}.get(option, [])
    if option == "lightcurves":
        needed = light_curves(tmp_path)
    if option in ("enclosure", "membership"):
        needed = samples(tmp_path, option == "membership")
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        config = compose("config", [f"{group}={option}", *needed])
    built = instantiate(config[group], _convert_="all")
    assert built.section == group
    if not needed and group not in ("device", "parametrization") and not option.startswith("pinn"):
        assert built == type(built)()
    keys = set(OmegaConf.to_container(config[group])) - {"_target_"}
    assert keys == {
        name
        for name, field in built.__dataclass_fields__.items()
        if "ClassVar" not in str(field.type)
    }


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("problem=minkowsky", "did you mean minkowski"),
        ("problem.dim=three", "whole number"),
        ("problem.dimm=3", "did you mean dim"),
        ("+problem.colour=3", "no key problem.colour"),
        ("+colour=3", "no key colour"),
        ("optimizer.lr=3", "optimizer=adam"),
        ("optimizer.steps=-1", "at least 0"),
        ("seed=0.5", "whole number"),
        ("seed=1,2", "add -m"),
        ("wandb.mode=of", "offline"),
        ("problem.curvature=z", "must be positive"),
        ("problem.curvature=2+z", "problem.project=true"),
        ("problem.curvature=1+(z", "brackets"),
        ("problem.curvature=open", "unknown name"),
        ("problem.data=nowhere.csv", "no file"),
        ("problem.columns=[1]", "no effect"),
        ("init=nowhere.npz", "no file"),
        ("resume=nowhere", "holds no run"),
        ("parametrization=gauge", "use parametrization=support"),
        ("problem=isoperimetric optimizer=lm", "optimizer=bfgs"),
        ("problem=isoperimetric problem.dim=4 quadrature=lebedev", "quadrature=gauss"),
        ("problem._target_=os.getcwd", "is no problem"),
        pytest.param(
            "device=cuda",
            "device=cpu",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has CUDA"),
        ),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(command, arguments, words):
    run = command(*arguments.split())
    assert run.code == 2 and words in run.err and run.err.count("\n") == 1
    assert not run.folder.exists()


@pytest.mark.usefixtures("no_estimate")
def test_a_finished_folder_is_never_overwritten(command):
    first = command(*QUICK)
    for again in (command(*QUICK, "seed=1"), command("resume=run")):
        assert again.code == 2 and "finished run" in again.err and again.result == first.result


@pytest.mark.usefixtures("no_estimate")
def test_a_run_goes_on_from_a_budget_or_from_a_shape(command):
    first = command(*QUICK)
    for number, arguments in enumerate([["resume=run"], [*QUICK, "init=run/shape.npz"]]):
        later = command(*arguments, folder=f"later{number}")
        assert later.code == 0 and later.result["value"] < first.result["value"]
    assert "differs" in command("resume=run", "seed=4", folder="other").err


def test_a_crash_leaves_its_status_and_traceback(command, monkeypatch):
    monkeypatch.setattr("convexnet.search.networks.guards.Guards.pins", lambda *_: 1 / 0)
    run = command(*QUICK)
    assert run.code == 1 and run.result["status"] == "failed"
    assert "ZeroDivisionError" in (run.folder / "traceback.txt").read_text()


@pytest.mark.parametrize(
    "arguments",
    [
        ["--help"],
        ["problem.dim=9"],
        ["problem=mahler", "optimizer=lm"],
        ["functionals"],
        ["verify", CONFIG_FOLDER.parent / "tests/released/format2/certificates/triangle.json"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_help_and_refusals_do_not_wait_for_pytorch(process, arguments):
    output = process(*arguments, PYTHONPROFILEIMPORTTIME="1").communicate()[0]
    loaded = {line.rpartition("|")[2].strip() for line in output.splitlines()}
    assert "hydra" in loaded and not loaded & {"torch", "wandb", "matplotlib"}


@pytest.mark.parametrize(
    ("choices", "optimizer"),
    [("solver=pinn1", "LBFGS"), ("solver=pinn3", "Adam"), ("solver=pinn optimizer=adam", "Adam")],
)
def test_a_pinn_brings_its_optimizer_and_the_command_line_wins(choices, optimizer):
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        config = compose("config", ["problem=saint_venant", *choices.split()])
    assert config.optimizer._target_.endswith(optimizer) and config.solver.width == 32


@pytest.mark.ci
@pytest.mark.parametrize("name", [option for group, option in OPTIONS if group == "problem"])
def test_every_problem_runs_and_draws(name, command, tmp_path):
    keys = {"custom": ["problem.maximize=volume/diameter**2"], "diagram": ["problem.shapes=6"]}
    keys["lightcurves"] = light_curves(tmp_path)
    keys |= {"enclosure": samples(tmp_path, False), "membership": samples(tmp_path, True)}
    run = command(f"problem={name}", *keys.get(name, []), "optimizer.steps=2", "restarts=1")
    assert run.code == 0 and run.result["problem"] == name, run.out + run.err
    assert (run.folder / "shape.png").exists() and not (run.folder / "traceback.txt").exists()


def test_the_history_holds_every_step_of_an_exact_form_as_numbers(command):
    keys = ("problem.maximize=area/perimeter^2", "problem.vertices=3", "figures=false")
    run = command("problem=custom", *keys, "restarts=1")
    text = (run.folder / "history.csv").read_text()
    rows = [[float(cell) for cell in line.split(",") if cell] for line in text.splitlines()[1:]]
    assert {row[0] for row in rows} == set(range(1, int(rows[-1][0]) + 1))
    assert parse_history("step,loss\n1,np.float64(-1.5)\n") == [{"step": 1, "loss": -1.5}]
