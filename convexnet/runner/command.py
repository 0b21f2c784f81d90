"""The entry point behind `train.py` and the `convexnet` command."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Any, NoReturn, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from convexnet.errors import InputError
from convexnet.runner import config as configs
from convexnet.runner.folder import RunFolder
from convexnet.runner.job import Job
from convexnet.runner.mistakes import explain
from convexnet.runner.progress import say
from convexnet.status import Status

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
REFUSED, NOT_CONFIRMED, INTERRUPTED = 2, 1, 130
_MISTAKES = (InputError, HydraException, OmegaConfBaseException, OSError)


def _task(composed: DictConfig) -> float:
    """Run one job, and return its checked value, oriented so that smaller is better."""
    context = HydraConfig.get()
    folder = RunFolder(context.runtime.output_dir)
    try:
        job = _job(composed, context, folder)
        if resume := configs.top_level(job.config).resume:
            _resume(job, resume, "hydra.run.dir" in configs.typed_keys(context.overrides.hydra))
        else:
            folder.refuse_used()
        result = job.run()
    except _MISTAKES as error:
        _refuse(error)
    finally:
        folder.remove_if_empty()
    status = Status(result["status"])
    if status is Status.FAILED:
        say(f"error: {result['message']}", error=True)
    if not status.ok:
        sys.exit(INTERRUPTED if status is Status.INTERRUPTED else NOT_CONFIRMED)
    return objective(result)


def _job(composed: DictConfig, context: Any, folder: RunFolder) -> Job:
    given = [s.path for s in context.runtime.config_sources if s.provider == "command-line"]
    return Job(
        cast(configs.Config, OmegaConf.to_container(composed, resolve=True)),
        folder,
        str(context.runtime.choices.get("problem")),
        configs.typed_keys(context.overrides.task),
        [os.getcwd(), *given, *(os.path.join(path, "problem") for path in given)],
    )


def _refuse(error: BaseException) -> NoReturn:
    say(f"error: {explain(error, CONFIG_FOLDER)}", error=True)
    sys.exit(REFUSED)


def objective(result: dict[str, Any]) -> float:
    if not Status(result["status"]).ok:
        return float("inf")
    return float(-result["value"] if result["sense"] == "maximize" else result["value"])


def _resume(job: Job, path: str, folder_given: bool) -> None:
    """Go on in the same folder, unless it is finished or the user names another."""
    job.source = RunFolder(path)
    stored = job.source.config() if job.source.path.is_dir() else None
    if stored is None:
        raise InputError(f"resume: {job.source.path} holds no run; give a folder with config.json")
    job.config = configs.continued(stored, job.config, job.typed)
    job.typed = [key for key in job.typed if key.startswith("optimizer")]
    if not (folder_given or job.source.finished):
        job.folder = job.source


main = hydra.main(config_path=str(CONFIG_FOLDER), config_name="config", version_base="1.3")(_task)


def run() -> None:
    """Run the command line. A mistake in it gets one line, and no traceback."""
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        main()
    except BrokenPipeError:
        sys.stderr.close()
    except _MISTAKES as error:
        _refuse(error)
    except KeyboardInterrupt:
        say("interrupted", error=True)
        sys.exit(INTERRUPTED)
