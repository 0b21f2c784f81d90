"""Sweeps: a folder for each job that stays the same when the sweep is run again, and the tally."""

from __future__ import annotations

import contextlib
import hashlib
import importlib.metadata
import json
import re
import shutil
import signal
import sys
import threading
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from convexnet.compat import as_released, without_later_keys
from convexnet.io.atomic import write_json, write_text
from convexnet.io.console import say
from convexnet.runner.config import data_digest, searched, typed_keys
from convexnet.runner.targets import source_digest
from convexnet.status import Status, with_error

_INCIDENTAL = ("hydra", "wandb", "device", "resume")
"""The overrides that are left out of the readable part of a job's folder name."""


def job_folder(*, _root_: DictConfig) -> str:
    """Name a job by its overrides, and by a digest of all that its result depends on."""
    config = OmegaConf.masked_copy(_root_, [str(k) for k in _root_ if k not in ("hydra", "wandb")])
    content: Any = OmegaConf.to_container(config)
    content.get("device", {}).pop("threads", None)
    content = without_later_keys(content)
    overrides = sorted(override.lstrip("+") for override in _root_.hydra.overrides.task)
    words = (o.removeprefix("problem.") for o in overrides if not o.startswith(_INCIDENTAL))
    name = "_".join(re.sub(r"[^A-Za-z0-9.]+", "-", word).strip("-.")[:40] for word in words)

    given = [s.path for s in _root_.hydra.runtime.config_sources if s.provider == "command-line"]
    source = source_digest(content.get("parametrization", {}).get("network"), searched(given))

    def folder(keys: Any) -> str:
        text = json.dumps(keys, sort_keys=True, default=str) + data_digest(content) + source
        return f"{name[:100]}_{hashlib.sha256(text.encode()).hexdigest()[:8]}".lstrip("_")

    earlier = folder(as_released(content, typed_keys(overrides)))
    return earlier if Path(_root_.hydra.sweep.dir, earlier).is_dir() else folder(content)


OmegaConf.register_new_resolver("job_folder", job_folder, replace=True)


class Sweep:
    """The tally of a sweep's latest launch. It is kept in files in `.sweep/`, as jobs may run on
    other machines."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).absolute()
        self.tally = self.folder / ".sweep"

    def begin(self, overrides: list[str]) -> None:
        parsed = OverridesParser.create().parse_overrides(overrides)
        shutil.rmtree(self.tally, ignore_errors=True)
        self.tally.mkdir(parents=True)
        write_json(
            self.tally / "varied.json", [o.key_or_group for o in parsed if o.is_sweep_override()]
        )

    def names(self, overrides: list[str], fallback: str) -> dict[str, str]:
        """Return wandb's group, and a name from the keys that vary."""
        file = self.tally / "varied.json"
        varied = json.loads(file.read_text()) if file.exists() else []
        pairs = (override.lstrip("+") for override in overrides)
        name = " ".join(pair for pair in pairs if pair.partition("=")[0] in varied)
        return {
            "group": f"{self.folder.parent.name}/{self.folder.name}"[-120:],
            "name": name or fallback,
        }

    def record(self, job: Path, name: str, result: dict[str, Any], skipped: bool = False) -> None:
        status = Status(result["status"])
        self.tally.mkdir(exist_ok=True)
        write_text(self.tally / f"{job.name}.status", status.value)
        outcome = with_error(result["value"], result["error"]) if status.ok else result["message"]
        say(f"{name}: {status}{' earlier' if skipped else ''}: {outcome}")

    def conclude(self) -> int:
        """Write the reports, and return the number of jobs whose value is not confirmed."""
        from convexnet.runner.report import write_report

        statuses = [Status(file.read_text()) for file in self.tally.glob("*.status")]
        bad = sum(not status.ok for status in statuses)
        if any(self.folder.glob("*/config.json")):
            write_report([self.folder], self.folder)
            tally = f"{len(statuses) - bad} of {len(statuses)} jobs confirmed"
            say(f"{tally}; see {self.folder / 'report.html'}")
        return bad


def _refuse_broken_storage(storage: Any) -> None:
    """Optuna 2 cannot open a database with SQLAlchemy 2. Hydra would turn an exception in a
    callback into a warning, so this exits."""
    if not storage or not isinstance(storage, str) or storage.startswith("redis"):
        return
    optuna, database = (importlib.metadata.version(name) for name in ("optuna", "sqlalchemy"))
    if optuna.startswith("2.") and not database.startswith("1."):
        say(
            f"error: hydra.sweeper.storage: Optuna {optuna} cannot use SQLAlchemy {database}; run "
            "pip install 'sqlalchemy<2'",
            error=True,
        )
        sys.exit(2)


class Announce(Callback):
    """A Hydra callback that tells the command that a sweep has begun, so that the sweep is
    concluded however it ends."""

    begun: list[Sweep] = []
    folder_existed = False
    """Whether a single run's folder was there before Hydra would have made it."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        with contextlib.suppress(Exception):  # Hydra reports a bad path itself.
            Announce.folder_existed = Path(config.hydra.run.dir).exists()

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        _refuse_broken_storage(config.hydra.sweeper.get("storage"))
        params = config.hydra.sweeper.get("params") or {}
        self.begun.append(Sweep(config.hydra.sweep.dir))
        overrides = [
            *(f"{key}={value}" for key, value in params.items()),
            *config.hydra.overrides.task,
        ]
        self.begun[-1].begin(overrides)
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)
