import json
import shlex
import signal
import subprocess
import sys

import pytest

from convexnet.io.folder import RunFolder
from convexnet.tracking import tracker
from convexnet.tracking.bookmark import Bookmark
from convexnet.tracking.options import Tracking
from tests.oracles import wait_for

QUICK = ("problem=isoperimetric", "optimizer.steps=3", "figures=false")


def records(folder):
    (run,) = (folder / "wandb").glob("offline-run-*")
    command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", run]
    return [json.loads(line) for line in subprocess.check_output(command, text=True).splitlines()]


def test_an_offline_run_holds_config_metrics_figures_and_shape(command):
    run = command("problem.curvature=1+z*z", "wandb.mode=offline", "wandb.project=trial")
    found = records(run.folder)
    text = json.dumps(found)
    for expected in ("trial", "1+z*z", "checked", "image-file", "object3D-file", "shape.npz"):
        assert expected in text
    assert str(run.result["value"])[:12] in text and run.err == ""


def test_a_broken_wandb_costs_the_run_nothing(command, tmp_path, monkeypatch):
    (tmp_path / "wandb.py").write_text("raise RuntimeError('out of order')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    run = command("problem=isoperimetric", "optimizer.steps=3", "wandb.mode=offline")
    assert run.code == 0 and "out of order" in run.err


def test_a_wandb_that_hangs_is_stopped(tmp_path, monkeypatch, capsys):
    (tmp_path / "wandb.py").write_text("import threading; threading.Event().wait()")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    for name in ("_SECONDS_IN_SILENCE", "_SECONDS_TO_KILL"):
        monkeypatch.setattr(tracker, name, 0)
    assert track(tmp_path / "run", [1], mode="offline") == []
    assert "had to be stopped" in capsys.readouterr().err


def track(path, steps, kept=None, status="budget", **keys):
    """Log a made-up run with the real uploader, and return the modes of its wandb folders."""
    folder = RunFolder(path)
    folder.path.mkdir(exist_ok=True)
    with tracker.Tracker(Tracking(**keys)) as tracking:
        folder.open_history((), [{"step": n, "evaluations": n, "loss": 1 / n} for n in steps])
        folder.write_result({"status": status, "value": 1.0})
        tracking.begin(folder.path, {}, kept)
    parts = folder.path.glob("wandb/*run-*/*.wandb")
    return sorted("offline" if "offline" in part.parent.name else "online" for part in parts)


def advised(text):
    """Return the arguments of the last `wandb sync` that the user was told to run."""
    return ["sync", *shlex.split(text.rpartition("wandb sync ")[2].splitlines()[0])]


def steps(server):
    return [row["step"] for row in server.rows() if "checked" not in row]


@pytest.mark.ci
def test_a_fresh_login_to_the_public_service_is_recognised(wandb):
    """Only the decision is made, which asks no server."""
    code = "import wandb, convexnet.tracking.account as a; print(a.chosen_mode(wandb))"

    def decide():
        command, environment = [sys.executable, "-P", "-c", code], tracker._environment("auto")
        return subprocess.check_output(command, env=environment, input="", text=True).strip()

    assert decide() == "logged out"
    wandb("login", "--no-verify", "a" * 40)
    assert decide() == "online"


def test_a_self_hosted_login_gets_the_run(logged_in, server, command):
    run = command(*QUICK)
    ((name, logged),) = server.runs.items()
    assert f"/runs/{name}" in run.out and run.err == "" and logged.exit == 0
    assert logged.summary["result/value"] == run.result["value"]
    assert len(server.rows()) == len(RunFolder(run.folder).history())


@pytest.mark.parametrize("key", ["auto", "online"])
def test_without_a_login_the_run_is_offline(key, server, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_BASE_URL", server.url)
    assert track("run", [1], mode=key) == ["offline"] and server.requests == 0
    assert ("wandb login" in capsys.readouterr().err) == (key == "online")


@pytest.mark.ci
@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize(("word", "expected"), [("offline", ["offline"]), ("disabled", [])])
def test_opting_out_is_honoured(word, expected, everywhere, logged_in, server, wandb, tmp_path):
    wandb(word)
    if everywhere:
        local = tmp_path / "wandb" / "settings"
        with open(tmp_path / "home" / ".config" / "wandb" / "settings", "a") as file:
            file.write(local.read_text().removeprefix("[default]"))
        local.unlink()
    assert track("run", [1]) == expected and server.requests == 0


@pytest.mark.ci
@pytest.mark.parametrize(
    ("key", "variable", "expected"),
    [
        ("auto", "online", ["online"]),
        ("online", "offline", ["online"]),
        ("offline", "online", ["offline"]),
        ("disabled", "online", []),
    ],
)
def test_the_key_outranks_the_variable_and_both_the_files(
    key, variable, expected, logged_in, server, wandb, monkeypatch
):
    wandb("disabled")
    monkeypatch.setenv("WANDB_MODE", variable)
    assert track("run", [1], mode=key) == expected
    assert bool(server.requests) == (expected == ["online"])


def test_a_mistyped_mode_uploads_nothing(logged_in, server, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_MODE", "ofline")
    assert track("run", [1]) == [] and server.requests == 0
    assert "'offline'" in capsys.readouterr().err


@pytest.mark.ci
def test_a_silent_server_is_not_waited_for(logged_in, server, monkeypatch, capsys):
    monkeypatch.setattr(server, "answer", lambda *request: server.flowing.wait())
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "1")
    server.flowing.clear()
    assert "offline" in track("run", [1])
    message = capsys.readouterr().err
    assert "timed out" in message.lower() and "offline-run" in advised(message)[1]


@pytest.mark.ci
def test_a_failed_start_gives_the_reason_and_a_command_that_works(logged_in, server, wandb, capsys):
    server.refusing = True
    track("my run", [1, 2])
    message, server.refusing = capsys.readouterr().err, False
    assert "revoked" in message and message.count("\n") == 1 and not server.runs
    wandb(*advised(message))
    assert steps(server) == [1, 2]


@pytest.mark.ci
@pytest.mark.parametrize("kept", [None, 1])
def test_a_stopped_upload_is_finished_by_the_command(
    kept, logged_in, server, wandb, monkeypatch, capsys
):
    if kept:
        track("run", [1], status="interrupted")
    monkeypatch.setattr(tracker, "_SECONDS_IN_SILENCE", 0)
    monkeypatch.setattr(tracker, "_SECONDS_TO_UPLOAD", 1)
    server.flowing.clear()
    track("run", [1, 2], kept)
    waiting, stopped = capsys.readouterr().err.splitlines()
    assert "still uploading" in waiting and "was stopped" in stopped
    server.flowing.set()
    wandb(*advised(stopped))
    assert steps(server) == [1, 2]
    assert [run.summary["result/status"] for run in server.runs.values()] == ["budget"]


@pytest.mark.ci
@pytest.mark.parametrize("first", [pytest.param("online", marks=pytest.mark.slow), "offline"])
@pytest.mark.parametrize("second", ["online", pytest.param("offline", marks=pytest.mark.slow)])
def test_the_parts_of_a_run_join_up(first, second, logged_in, server, wandb, tmp_path):
    """The checkpoint is at step 2, so step 3 is taken twice."""
    track("run", [1, 2, 3], status="interrupted", mode=first)
    track("run", [1, 2, 3, 4, 5], kept=2, mode=second)
    if parts := list(tmp_path.glob("run/wandb/offline-run-*")):
        wandb("sync", *parts)
    assert steps(server) == [1, 2, 3, 4, 5]
    assert [run.summary["result/status"] for run in server.runs.values()] == ["budget"]


@pytest.mark.ci
def test_a_resumed_job_continues_its_run_and_a_new_folder_has_its_own(
    logged_in, server, process, command, tmp_path
):
    slow = ("optimizer=adam", "optimizer.lr=1e-4", "problem.dim=2", "figures=false")
    child, folder = process(*slow, "hydra.run.dir=run"), RunFolder(tmp_path / "run")
    wait_for(lambda: len(folder.history()) > 5, child)
    child.send_signal(signal.SIGTERM)
    child.wait()
    earlier = len(steps(server))
    assert command("resume=run", "optimizer.steps=4", folder=None).err == ""
    (logged,) = server.runs.values()
    assert len(steps(server)) == earlier + 4 and steps(server) == sorted(set(steps(server)))
    assert logged.exit == 0 and json.loads(logged.config)["optimizer.steps"]["value"] == 4
    assert command("resume=run", folder="more").code == 0 and len(server.runs) == 2


def test_the_bookmark_skips_repeated_steps_but_no_new_check(tmp_path):
    (tmp_path / "wandb").mkdir()
    place, check = ["project", None], {"checked": 1.0}
    first = Bookmark(tmp_path, place, None)
    first.id, first.step = "abc", 3
    first.save()
    rows = [{"step": 1}, {"step": 1} | check, {"step": 2}, {"step": 2} | check, {"step": 4}]
    assert list(Bookmark(tmp_path, place, 2).unlogged(rows)) == rows[3:]
    assert Bookmark(tmp_path, place, 2).id == "abc"
    assert Bookmark(tmp_path, place, None).id is Bookmark(tmp_path, ["other", None], 2).id is None
    first.file.write_text("[damaged")
    assert list(Bookmark(tmp_path, place, 2).unlogged(rows)) == rows


def test_the_config_is_resolved_and_the_summary_has_the_checked_value(logged_in, server, command):
    run = command("problem.curvature=1+z*z", "optimizer.steps=2", "figures=false")
    (logged,) = server.runs.values()
    config = {key: each["value"] for key, each in json.loads(logged.config).items()}
    expected = {"problem": "minkowski", "optimizer": "lm", "parametrization": "support"}
    expected |= {"problem.dim": 3, "quadrature": "fibonacci", "device.dtype": "float64"}
    assert config.items() >= expected.items() and "_target_" not in logged.config
    assert config["parametrization.units"] == run.result["metrics"]["units"]
    assert not [key for key, value in config.items() if value in (None, "auto")]
    assert logged.summary["value"] == run.result["value"] != run.result["training_value"]


def test_on_windows_the_uploader_gets_a_process_group_of_its_own(monkeypatch):
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 512, raising=False)
    assert tracker._apart_from_ctrl_c() == {"start_new_session": True}
    monkeypatch.setattr(tracker, "sys", type("Windows", (), {"platform": "win32"}))
    assert tracker._apart_from_ctrl_c() == {"creationflags": 512}
