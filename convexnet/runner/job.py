"""One run, from its config to its files."""

from __future__ import annotations

import contextlib
import dataclasses
import gc
import importlib.metadata
import platform
import signal
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import convexnet
from convexnet.errors import OUT_OF_MEMORY, Inadmissible, InputError, is_out_of_memory
from convexnet.io.atomic import write_json, write_text
from convexnet.io.console import say
from convexnet.io.folder import RunFolder
from convexnet.io.progress import Progress, summary
from convexnet.parallel.signals import interrupting
from convexnet.runner import config as configs
from convexnet.runner.config import Config
from convexnet.runner.precheck import precheck
from convexnet.runner.resolved import as_given, resolved
from convexnet.status import Status
from convexnet.tracking.options import Tracking
from convexnet.tracking.tracker import Tracker

if TYPE_CHECKING:
    from convexnet.problems.solving import Prepared
    from convexnet.runner.plot_process import PlotProcess
    from convexnet.search.driver.search import Solution
    from convexnet.search.driver.state import Record, State


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Pause the garbage collector. Large imports and figures make many objects and little garbage,
    so collecting is wasted."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@dataclass
class Job:
    """One run of a config in a folder. It is also the observer of its search.

    `typed` are the keys from the command line, and `folders` may hold the user's modules.

    `source` is the run to continue, which may be `folder` itself. `names` are wandb's group and
    name for a job of a sweep, which reports in one line. `choices` names each group's option, and
    `config_dirs` are the folders that were given with --config-dir.
    """

    config: Config
    folder: RunFolder
    problem: str
    typed: Sequence[str] = ()
    folders: Sequence[str] = ()
    source: RunFolder | None = None
    names: dict[str, str] = field(default_factory=dict)
    choices: dict[str, str] = field(default_factory=dict)
    config_dirs: Sequence[str] = ()

    interrupted = False
    _saved: Record | None = field(default=None, init=False)

    def run(self) -> dict[str, Any]:
        """Return the content of `result.json`. A refusal before any work leaves no file."""
        try:
            tracking = configs.settings(Tracking, self.config.get("wandb"))
            if not self.names:
                precheck(self.config)
        except InputError as error:
            return self._refused(error)
        with self._signals(), Tracker(tracking) as tracker:
            names = {"name": self.folder.path.name, "tags": [self.problem], **self.names}
            try:
                with _uncollected():
                    search = configs.search_for(self.config, self.typed, self.folders, self)
                self.problem = search.problem.name or self.problem
                with self.folder.locked():
                    state = self._open(search)
                    tracker.begin(self.folder.path, names, self._kept())
                    result = self._solve(search, state)
            except Exception as error:
                result = self._refused(error)
                tracker.begin(self.folder.path, names, self._kept())
        return result

    def _kept(self) -> int | None:
        """Return the length of the history, if the job goes on in its own folder."""
        in_place = self.source is not None and self.source.path == self.folder.path
        return len(self.folder.history()) if in_place else None

    def _refused(self, error: Exception) -> dict[str, Any]:
        """Raise the error in a single run; in a job of a sweep, record it as the result."""
        if not self.names:
            raise error
        write_json(self.folder.config_file, self.config)
        write_json(self.folder.settings_file, as_given(self.config, self.choices))
        if not self.folder.history_file.exists():
            self.folder.open_history((), ())
        return self.fail(error)

    def log(self, row: dict[str, Any]) -> None:
        self.folder.append(row)
        self.progress.show(row)

    def save(self, state: State) -> None:
        from convexnet.search.driver.state import save_state

        save_state(state, self.folder.checkpoint)
        # A long search may well be killed, so its best shape is always there to be used.
        search = self._search
        if search.search_seconds and (best := search.best()) and best is not self._saved:
            search.problem.members(best.body)[0].save(self.folder.shape)
            self._saved = best

    def _signals(self) -> contextlib.AbstractContextManager[None]:
        # Submitit owns SIGTERM, which Slurm sends ahead of the signal that asks for a requeue.
        numbers = [
            number
            for number in (signal.SIGINT, signal.SIGTERM)
            if "submitit" not in str(getattr(signal.getsignal(number), "__module__", ""))
        ]
        return interrupting(self, numbers)

    def _open(self, search: Prepared) -> State | None:
        """Prepare the folder's files, and return the checkpoint's state if a run is resumed."""
        from convexnet.search.driver.state import load_state

        folder, source, state = self.folder, self.source, None
        if source is None or source.path != folder.path or folder.finished:
            folder.refuse_used()
        digest = configs.data_digest(self.config)
        if source and source.data_digest.exists() and source.data_digest.read_text() != digest:
            raise InputError("problem.data has changed since this run; start a new one")
        if source and source.checkpoint.exists():
            setup = search.setup
            module = setup.architecture.module if setup.architecture else None
            state = load_state(source.checkpoint, setup.like, setup.exact, module)
            if configs.optimizer_of(source.config() or {}) != configs.optimizer_of(self.config):
                state.recount()
        earlier = (
            [row for row in source.history() if row["step"] <= state.steps]
            if source and state
            else []
        )
        write_json(folder.config_file, configs.with_absolute_paths(self.config))
        write_json(folder.settings_file, resolved(self.config, self.choices, search))
        if digest:
            write_text(folder.data_digest, digest)
        folder.open_history(search.problem.columns_logged, earlier)
        for outdated in (folder.result_file, folder.path / "traceback.txt"):
            outdated.unlink(missing_ok=True)
        return state

    def _solve(self, search: Prepared, state: State | None) -> dict[str, Any]:
        import torch

        from convexnet.runner.plot_process import PlotProcess

        self._search = search
        drawn = self.config.get("figures", True)
        spare = torch.get_num_threads() > 1 and search.setup.like.is_cpu
        with contextlib.closing(PlotProcess(drawn and spare and not self.names)) as plotter:
            self.progress = Progress(self.problem, search.setup.optimizer.steps, bool(self.names))
            try:
                with contextlib.closing(self.progress):
                    solution = search.run(state)
                search.problem.members(solution.body)[0].save(self.folder.shape)
            except Exception as error:
                return self.fail(error)
            result = self._result(search, solution)
            if units := solution.metrics.get("units"):
                size = {"parametrization.units": units}
                write_json(self.folder.settings_file, size | self.folder.settings())
            if not self.names:
                say(f"{summary(result)}\n  folder: {self.folder.path}")
            self._derive(search, solution, plotter if drawn else None, result["notes"])
        self.folder.write_result(result)
        return result

    def _derive(
        self, search: Prepared, solution: Solution, plotter: PlotProcess | None, notes: list[str]
    ) -> None:
        """Write the mesh and the figures. A failure only adds to the `notes`."""
        told = len(notes)
        try:
            from convexnet.runner.outputs import write_outputs

            with _uncollected():
                write_outputs(self.folder, search, solution, plotter, in_sweep=bool(self.names))
        except Exception as error:
            write_text(self.folder.path / "traceback.txt", traceback.format_exc())
            notes.append(f"the mesh or a figure is missing ({error}); see traceback.txt")
        if plotter:
            notes += plotter.notes
        if not self.names:
            for note in notes[told:]:
                say(f"  note: {note}")

    def fail(self, error: Exception) -> dict[str, Any]:
        """Record an exception as the run's result."""
        file = self.folder.path / "traceback.txt"
        write_text(file, "".join(traceback.format_exception(error)))
        message = " ".join(str(error).split())
        if is_out_of_memory(error):
            message = OUT_OF_MEMORY
        elif not isinstance(error, InputError | Inadmissible):
            message = f"{type(error).__name__}: {message}; the traceback is in {file}"
        empty = dict.fromkeys(("value", "error", "training_value", "reference"))
        result = self._common(Status.FAILED, message) | empty
        result |= {"evaluations": 0, "seconds": 0.0, "metrics": {}, "details": [], "notes": []}
        self.folder.write_result(result)
        return result

    def _common(self, status: Status, message: str) -> dict[str, Any]:
        versions = {name: importlib.metadata.version(name) for name in ("torch", "numpy", "scipy")}
        versions |= {"convexnet": convexnet.__version__, "python": platform.python_version()}
        # A user's own classes must be found again.
        folder = "".join([str(self.folder.path), *(f" --config-dir {d}" for d in self.config_dirs)])
        return {
            "problem": self.problem,
            "status": status.value,
            "message": message.replace("<this run's folder>", folder).replace(
                "<this run's shape.npz>", str(self.folder.shape)
            ),
            "seed": self.config.get("seed"),
            "versions": versions,
        }

    def _result(self, search: Prepared, solution: Solution) -> dict[str, Any]:
        import torch

        problem, setup = search.problem, search.setup
        return self._common(solution.status, solution.message) | {
            "label": problem.title,
            "sense": "minimize" if problem.sense > 0 else "maximize",
            "value": solution.value,
            "error": solution.error,
            "training_value": solution.training_value,
            "reference": solution.reference and dataclasses.asdict(solution.reference),
            "evaluations": solution.evaluations,
            "seconds": solution.seconds,
            "metrics": solution.metrics,
            "details": solution.details,
            "notes": list(solution.notes),
            "setup": {
                "dim": setup.dim,
                "parametrization": solution.body.kind,
                "solver": setup.solver.name,
                "optimizer": setup.optimizer.name,
                "symmetries": len(setup.group),
                "restarts": search.restarts,
                "threads": torch.get_num_threads(),
                "device": setup.like.device.type,
                "dtype": str(setup.like.dtype).removeprefix("torch."),
            },
        }
