"""The entry point behind `train.py` and the `convexnet` command."""

from __future__ import annotations

import argparse
import atexit
import contextlib
import datetime
import gc
import importlib
import os
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any, NoReturn, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from convexnet.errors import OUT_OF_MEMORY, InputError, is_out_of_memory
from convexnet.io.console import say
from convexnet.io.folder import RunFolder, objective
from convexnet.runner import config as configs
from convexnet.runner.config import CONFIG_FOLDER
from convexnet.runner.job import Job
from convexnet.runner.mistakes import explain
from convexnet.runner.quoting import quoted
from convexnet.runner.sweep import Announce, Sweep
from convexnet.status import Status

REFUSED, NOT_CONFIRMED, INTERRUPTED = 2, 1, 130
_ALLOCATIONS_PER_COLLECTION = 10_000
_COMMANDS = ("report", "measure", "functionals", "certify", "verify")
_MISTAKES = (InputError, HydraException, OmegaConfBaseException, OSError)


def _task(composed: DictConfig) -> float:
    """Run one job, and return its checked value, oriented so that smaller is better."""
    if not HydraConfig.initialized():
        return _called_from_python(composed)
    context: Any = HydraConfig.get()
    folder = RunFolder(context.runtime.output_dir)
    if context.mode is RunMode.MULTIRUN:
        return _in_a_sweep(_job(composed, context, folder), context)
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
        if not Announce.folder_existed:
            folder.remove_if_empty()
    status = Status(result["status"])
    if status is Status.FAILED:
        say(f"error: {result['message']}", error=True)
    if not status.ok:
        sys.exit(INTERRUPTED if status is Status.INTERRUPTED else NOT_CONFIRMED)
    return objective(result)


def _called_from_python(composed: DictConfig) -> float:
    """Run the job of a call `main(config)`, whose config comes from `hydra.compose`."""
    folder = RunFolder(datetime.datetime.now().strftime("outputs/%Y-%m-%d/%H-%M-%S-%f"))
    config = cast(configs.Config, OmegaConf.to_container(composed, resolve=True))
    return objective(Job(config, folder, "problem", folders=[os.getcwd()]).run())


def _in_a_sweep(job: Job, context: Any) -> float:
    """Skip a finished job and resume any other. Only an interruption ends the sweep."""
    folder, sweep = job.folder, Sweep(context.sweep.dir)
    job.names = sweep.names(list(context.overrides.task), folder.path.name)
    skipped = False
    try:
        with folder.locked(wait=True):
            skipped, job.source = folder.finished, folder
            result = cast(dict[str, Any], folder.result()) if skipped else job.run()
    except InputError as error:
        result = {"status": Status.FAILED, "message": str(error)}
    sweep.record(folder.path, job.names["name"], result, skipped)
    if result["status"] == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return objective(result)


def _job(composed: DictConfig, context: Any, folder: RunFolder) -> Job:
    given = [s.path for s in context.runtime.config_sources if s.provider == "command-line"]
    return Job(
        cast(configs.Config, OmegaConf.to_container(composed, resolve=True)),
        folder,
        str(context.runtime.choices.get("problem")),
        configs.typed_keys(context.overrides.task),
        configs.searched(given),
        choices={group: context.runtime.choices.get(group) for group in configs.GROUPS},
        config_dirs=given,
    )


def _refuse(error: BaseException) -> NoReturn:
    say(f"error: {explain(error, CONFIG_FOLDER)}", error=True)
    sys.exit(REFUSED)


def _resume(job: Job, path: str, folder_given: bool) -> None:
    """Go on in the same folder, unless it is finished or the user names another."""
    job.source = RunFolder(path)
    stored = job.source.config() if job.source.path.is_dir() else None
    if stored is None:
        raise InputError(f"resume: {job.source.path} holds no run; give a folder with config.json")
    job.config = configs.continued(stored, job.config, job.typed)
    earlier = job.source.settings()
    job.choices = {
        g: x if g in job.typed else earlier.get(g, "auto") for g, x in job.choices.items()
    }
    job.typed = [key for key in job.typed if key.startswith("optimizer")]
    if folder_given:
        return
    if job.source.finished:
        stem, name = job.folder.path.name.rpartition("-")[0], (job.source.result() or {})["problem"]
        job.folder = RunFolder(job.folder.path.with_name(f"{stem}-{Path(str(name)).name}"))
    else:
        job.folder = job.source


@contextlib.contextmanager
def _lazy_help_allowed() -> Iterator[None]:
    """Let Hydra give argparse a help text that is no string. Python 3.14 refuses one in
    `add_argument`, so it is put into the action afterwards."""
    parser: Any = argparse.ArgumentParser
    add = parser.add_argument

    def add_argument(self: argparse.ArgumentParser, *names: str, **keys: Any) -> argparse.Action:
        if isinstance(keys.get("help"), str | None):
            return add(self, *names, **keys)
        text = keys.pop("help")
        action = add(self, *names, **keys)
        action.help = text
        return action

    parser.add_argument = add_argument
    try:
        yield
    finally:
        parser.add_argument = add


_with_config = hydra.main(config_path=str(CONFIG_FOLDER), config_name="config", version_base="1.3")
main = _lazy_help_allowed()(_with_config(_task))


_HELP = """convexnet: optimise or reconstruct a convex shape.

  convexnet problem=minkowski problem.curvature='1 + 0.5*z^2'
  convexnet problem=custom problem.maximize='dirichlet(2) / dirichlet(1)'
  convexnet functionals                        the names that a formula may use
  convexnet problem=fit --help                 the keys of another problem
  convexnet -m problem=mahler seed=1,2,3       a sweep
  convexnet problem=mahler search_seconds=600  search longer
  convexnet resume=FOLDER                      continue an interrupted run
  convexnet measure FILE [FORMULA...]          evaluate and export a shape
  convexnet certify FILE FORMULA -o proof.json prove bounds for a polytope near a shape
  convexnet verify proof.json                  check such a proof
  convexnet report FOLDER...                   compare runs

== Choices (group=option) ==
{}

== Keys (key=value; null and auto leave the choice to the problem) =="""


def _help() -> str:
    """Hydra's own help takes a second to list the groups; it is left to print the keys."""
    options = {group: sorted((CONFIG_FOLDER / group).glob("*.yaml")) for group in configs.GROUPS}
    lines = (f"{group}: {', '.join(f.stem for f in files)}" for group, files in options.items())
    return _HELP.format("\n".join(lines))


def run() -> None:
    """Run the command line. A mistake in it gets one line, and no traceback."""
    os.environ["HYDRA_FULL_ERROR"] = "1"
    # Python would spend a second at exit searching PyTorch's objects for garbage.
    atexit.register(gc.freeze)
    # Hydra and the imports make many objects that stay, so frequent collections find nothing.
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    try:
        if sys.argv[1:2] in ([name] for name in _COMMANDS):
            importlib.import_module(f"convexnet.runner.{sys.argv[1]}").main(sys.argv[2:])
            return
        sys.argv = [quoted(word) for word in sys.argv]
        if {"--help", "-h"} & set(sys.argv):
            say(_help())
            sys.argv = [word for word in sys.argv if word not in ("--help", "-h")] + ["--cfg=job"]
        if any(word.startswith("--cfg") for word in sys.argv):  # Hydra shows one job's only.
            sys.argv = [word for word in sys.argv if word not in ("-m", "--multirun")]
        try:
            main()
        finally:
            bad = Announce.begun.pop().conclude() if Announce.begun else 0
        if bad:
            sys.exit(NOT_CONFIRMED)
    except BrokenPipeError:
        sys.stderr.close()
    except _MISTAKES as error:
        _refuse(error)
    except BrokenExecutor:
        say(
            "error: a worker was killed, perhaps for lack of memory; run the sweep again with the "
            "same hydra.sweep.dir and fewer hydra.launcher.n_jobs",
            error=True,
        )
        sys.exit(NOT_CONFIRMED)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        say(f"error: {OUT_OF_MEMORY}", error=True)
        sys.exit(NOT_CONFIRMED)
    except KeyboardInterrupt:
        say("interrupted", error=True)
        sys.exit(INTERRUPTED)
