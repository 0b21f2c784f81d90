"""Mirror a run's folder to wandb. `tracking` starts this as a process.

The first line of the input names the folder. The history is followed until the input closes,
which it also does when the run is killed.
"""

import json
import math
import os
import sys
import threading
from typing import Any

from convexnet.io.folder import RunFolder, objective, parse_history
from convexnet.status import Status

_MOST_ROWS_AT_ONCE = 300


def mirror() -> None:
    import wandb

    line = sys.stdin.readline()
    if not line:
        return
    order = json.loads(line)
    folder = RunFolder(order["folder"])
    run = _open(wandb, folder, order)
    run.define_metric("step")
    run.define_metric("*", step_metric="step")
    for name in ("value", "checked"):
        run.define_metric(name, step_metric="step", summary="min" if order["sense"] > 0 else "max")
    run.define_metric("error", step_metric="step", summary="min")
    run.define_metric("loss", step_metric="step", summary="min")

    closed = threading.Event()

    def wait_for_the_end() -> None:
        sys.stdin.read()
        closed.set()

    threading.Thread(target=wait_for_the_end, daemon=True).start()
    with open(folder.history_file) as history:
        header, pending, last = history.readline(), "", False
        while not last:
            last = closed.wait(1.0)
            whole, newline, pending = (pending + history.read()).rpartition("\n")
            rows = parse_history(header + whole + newline)
            stride = math.ceil(len(rows) / _MOST_ROWS_AT_ONCE)
            for place, row in enumerate(rows):
                if "checked" in row or place % stride == 0:
                    run.log(row)
    result = folder.result() or {"status": Status.FAILED.value, "message": "the run was killed"}
    _attach(wandb, run, folder, result)
    url = None if run.offline else run.url
    run.finish(exit_code=0 if Status(result["status"]).ok else 1)
    print(url or "")


def _open(wandb: Any, folder: RunFolder, order: dict[str, Any]) -> Any:
    """Go offline if the service cannot be reached. Offline artifacts are staged in the folder, so
    that it can be copied to another machine and synced there."""

    def start(mode: str) -> Any:
        if mode == "offline":
            os.environ.setdefault("WANDB_DATA_DIR", str(folder.path / "wandb"))
        settings = wandb.Settings(
            init_timeout=20,
            console="off",
            disable_git=True,
            x_disable_stats=mode == "offline",
            x_disable_meta=True,
            x_save_requirements=False,
        )
        config = folder.config()
        return wandb.init(
            dir=folder.path,
            config=config,
            mode=mode,
            reinit="create_new",
            settings=settings,
            **order["options"],
        )

    try:
        return start(order["mode"])
    except wandb.errors.Error:
        wandb.teardown()
        os.environ["WANDB_MODE"] = "offline"
        return start("offline")


def _attach(wandb: Any, run: Any, folder: RunFolder, result: dict[str, Any]) -> None:
    keys = ("status", "message", "value", "error", "training_value", "evaluations", "seconds")
    run.summary.update({f"result/{key}": result.get(key) for key in keys})
    if Status(result["status"]).ok:
        run.log({"objective": objective(result)})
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


if __name__ == "__main__":
    mirror()
