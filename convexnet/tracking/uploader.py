"""Upload a run's folder to wandb. `Tracker` starts this as a process.

The first line of the input names the folder. The history is followed until the input closes,
which it also does when the run is killed. Each line of the output is a report for the tracker.
"""

import atexit
import contextlib
import filecmp
import gc
import json
import os
import shlex
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TextIO

from convexnet.io.folder import RunFolder, objective, parse_history
from convexnet.status import Status
from convexnet.tracking.account import chosen_mode
from convexnet.tracking.bookmark import Bookmark

Report = Callable[[str, str], None]


def upload(report: Report) -> None:
    # The run waits for this process, whose collector would search wandb's objects in vain.
    gc.disable()
    import PIL.PngImagePlugin  # noqa: F401
    import wandb

    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)
    line = sys.stdin.readline()
    if not line:
        return
    order = json.loads(line)
    folder, options = RunFolder(order["folder"]), order["options"]
    bookmark = Bookmark(folder.path, [options["project"], options["entity"]], order["kept"])
    if bookmark.id:  # Offline too: `wandb sync` then appends this part to the earlier ones.
        options |= {"id": bookmark.id, "resume": "allow"}
    # The file is opened at once, as a job that is resumed soon replaces it.
    with open(folder.history_file) as history:
        run = _open(wandb, folder, options, order["seconds"], report)
        if run is None:
            return
        bookmark.id, offline = run.id, run.offline
        if not offline:
            bookmark.since = run.summary.get("step", -1)
        bookmark.save()
        _define_metrics(run)
        _follow(run, history, bookmark)
    result = folder.result() or {"status": Status.FAILED.value, "message": "the run was killed"}
    _attach(wandb, run, folder, result)
    url = None if offline else run.url
    try:
        run.finish(exit_code=0 if Status(result["status"]).ok else 1)
    except TimeoutError:
        raise TimeoutError(f"the upload was stopped after {order['seconds']} s") from None
    _share_copies(folder)
    if url:
        bookmark.retire_parts()
        report("url", url)


def _open(
    wandb: Any, folder: RunFolder, options: dict[str, Any], seconds: float, report: Report
) -> Any:
    """Return the run, which is offline if it cannot be online, or None if wandb is disabled."""

    def start(mode: str) -> Any:
        if mode == "offline":
            # Artifacts are staged in the folder, so that another machine can sync it.
            os.environ.setdefault("WANDB_DATA_DIR", str(folder.path / "wandb"))
        settings = wandb.Settings(
            init_timeout=float(os.environ.get("WANDB_INIT_TIMEOUT", 20)),
            # wandb must give up by itself: if it is killed, the end of its log is lost to `sync`.
            finish_timeout=seconds,
            finish_timeout_raises=True,
            console="off",
            disable_git=True,
            x_disable_stats=mode == "offline",
            x_disable_meta=True,
            x_save_requirements=False,
        )
        run = wandb.init(
            dir=folder.path,
            config=folder.settings(),
            allow_val_change=True,
            mode=mode,
            reinit="create_new",
            settings=settings,
            **options,
        )
        report("sync", _sync_command(run))
        return run

    try:
        mode = chosen_mode(wandb)
        if mode == "disabled":
            return None
        if mode == "online":
            return start(mode)
        asked = mode == "logged out" and "WANDB_MODE" in os.environ
        reason = "not logged in; run `wandb login`" if asked else ""
    except wandb.errors.Error as error:
        reason = _one_line(error)
        wandb.teardown()
        os.environ["WANDB_MODE"] = "offline"
    run = start("offline")
    if reason:
        report("warning", f"logging offline ({reason}); upload later with: {_sync_command(run)}")
    return run


def _sync_command(run: Any) -> str:
    """Name every part of the run that may be missing on the server; a resumed one has several."""
    own = Path(run.dir).parent
    earlier = own.parent.glob(f"offline-run-*/run-{run.id}.wandb")
    parts = {part.parent for part in earlier if not part.with_suffix(".wandb.synced").exists()}
    paths = sorted(map(str, parts | {own})) if run.offline else ["--include-online", str(own)]
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)(["wandb", "sync", *paths])


def _define_metrics(run: Any) -> None:
    """The history's values get no summary, since the best of them belongs to no saved shape."""
    run.define_metric("step")
    run.define_metric("*", step_metric="step")
    for name in ("value", "checked", "error"):
        run.define_metric(name, step_metric="step", summary="none")


def _follow(run: Any, history: TextIO, bookmark: Bookmark) -> None:
    """Log the history's rows as they are written, until the input closes."""
    closed = threading.Event()

    def wait_for_the_end() -> None:
        # Unbuffered, or Python could not exit while this waits.
        while os.read(0, 1024):
            pass
        closed.set()

    threading.Thread(target=wait_for_the_end, daemon=True).start()
    header, pending, last = history.readline(), "", False
    while not last:
        last = closed.wait(1.0)
        whole, newline, pending = (pending + history.read()).rpartition("\n")
        if rows := parse_history(header + whole + newline):
            for row in bookmark.unlogged(rows):
                run.log(row)
            bookmark.save()


def _attach(wandb: Any, run: Any, folder: RunFolder, result: dict[str, Any]) -> None:
    """Add the result, the figures and the shape's files to the wandb run."""
    keys = ("status", "message", "value", "error", "training_value", "evaluations", "seconds")
    run.summary.update({f"result/{key}": result.get(key) for key in keys})
    if Status(result["status"]).ok:
        run.log({"objective": objective(result)})
        run.summary.update({"value": result["value"], "error": result.get("error")})
    run.config.update(folder.settings(), allow_val_change=True)
    run.summary.update({f"metrics/{key}": x for key, x in result.get("metrics", {}).items()})
    media = {
        key: kind(str(folder.path / name))
        for key, kind, name in (
            ("shape", wandb.Image, "shape.png"),
            ("convergence", wandb.Image, "convergence.png"),
            ("diagram", wandb.Image, "diagram.png"),
            ("shape_3d", wandb.Object3D, "shape.obj"),
        )
        if (folder.path / name).exists()
    }
    if media:
        run.log(media)
    if folder.shape.exists():
        artifact = wandb.Artifact(f"shape-{run.id}", type="shape")
        for name in ("shape.npz", "result.json", "shape.obj", "shape.csv"):
            if (folder.path / name).exists():
                artifact.add_file(str(folder.path / name))
        run.log_artifact(artifact)


def _share_copies(folder: RunFolder) -> None:
    """Replace wandb's copies of the figures and the mesh by hard links, where those exist."""
    originals = [*folder.path.glob("*.png"), *folder.path.glob("*.obj")]
    with contextlib.suppress(OSError):
        for copy in [file for file in (folder.path / "wandb").rglob("*") if file.is_file()]:
            same = (file for file in originals if filecmp.cmp(file, copy, shallow=False))
            if (original := next(same, None)) and not original.samefile(copy):
                link = copy.with_name(f".{copy.name}.link")
                link.hardlink_to(original)
                link.replace(copy)


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".") or type(error).__name__


def main() -> None:
    # The reports get the output to themselves: wandb and its own processes write to the other one.
    reports = os.dup(1)
    os.dup2(2, 1)

    def report(kind: str, text: str) -> None:
        with contextlib.suppress(OSError):
            os.write(reports, json.dumps([kind, text]).encode() + b"\n")

    try:
        upload(report)
    except Exception as error:
        report("failure", _one_line(error))
        sys.exit(1)


if __name__ == "__main__":
    main()
