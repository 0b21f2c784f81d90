"""Runs read back from their folders, and what differs between them."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from convexnet.errors import InputError
from convexnet.io.folder import RunFolder, objective
from convexnet.runner.config import GROUPS
from convexnet.runner.resolved import flattened
from convexnet.status import Status

_OUTPUT_KEYS = ("wandb", "figures")
"""These have no effect on a result."""


@dataclass(frozen=True)
class Run:
    """A run as read from its folder. `keys` is the config by dotted key, with each group's choice
    under the group's name."""

    folder: RunFolder
    keys: dict[str, Any]
    result: dict[str, Any]
    settings: dict[str, Any]

    @property
    def ok(self) -> bool:
        return Status(self.result["status"]).ok

    @property
    def objective(self) -> float:
        return objective(self.result)

    @property
    def held_out(self) -> float | None:
        """The held-out residual of a confirmed fit to a file, whose value is its own residual."""
        metrics = self.result.get("metrics") or {}
        return metrics.get("held_out_residual") if self.ok and "rms_distance" in metrics else None


def read_runs(paths: Iterable[str | os.PathLike[str]]) -> list[Run]:
    """Return the runs in or below these folders. An unfinished or damaged one is listed as such."""
    found: dict[Path, None] = {}
    for path in paths:
        if not os.path.isdir(path):
            raise InputError(f"there is no folder {path}; give the folder of a run or a sweep")
        for place, below, files in os.walk(path):
            below.sort()
            if "result.json" in files or {"config.json", "history.csv"} <= set(files):
                found[Path(place).resolve()] = None
            below[:] = [name for name in below if name != "wandb" and not name.startswith(".")]
    runs = [_read(RunFolder(place)) for place in found]
    # Older runs know only the classes, and would not compare with the names of the options.
    if all(run.settings for run in runs):
        for run in runs:
            named = (*GROUPS, "parametrization.kind")
            run.keys.update({key: run.settings[key] for key in named if key in run.settings})
    return runs


def _read(folder: RunFolder) -> Run:
    config: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    try:
        config, settings = folder.config() or {}, folder.settings()
        result = folder.result() or {"status": "interrupted", "message": "running, or killed"}
    except InputError as error:
        result = {"status": "failed", "message": str(error)}
    keys = flattened({name: part for name, part in config.items() if name not in _OUTPUT_KEYS})
    if "parametrization" in config:
        keys["parametrization.network"] = keys.get("parametrization.network") or "SublinearNet"
    return Run(folder, keys, dict.fromkeys(("value", "error", "seconds")) | result, settings)


def varied_keys(runs: Sequence[Run]) -> list[str]:
    """Return the keys that differ among the runs that have them, with the seed last."""
    values: dict[str, set[str]] = {}
    for run in runs:
        for key, value in run.keys.items():
            values.setdefault(key, set()).add(json.dumps(value))
    return sorted((key for key in values if len(values[key]) > 1), key=lambda key: key == "seed")


def over_seeds(runs: Sequence[Run], keys: Sequence[str]) -> list[list[Run]]:
    """Group the runs that agree in these keys."""
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(json.dumps([run.keys.get(key) for key in keys]), []).append(run)
    return list(groups.values())


def quartiles(runs: Sequence[Run]) -> tuple[float, float, float] | None:
    """Return the lower quartile, median and upper quartile of the confirmed values."""
    import numpy as np

    values = [run.result["value"] for run in runs if run.ok]
    return tuple(np.quantile(values, (0.25, 0.5, 0.75)).tolist()) if values else None
