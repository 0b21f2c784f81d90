"""Start and stop the process that uploads a run's folder to wandb.

In a process of its own, wandb can hang, crash or prompt without costing the run anything, and it
loads while PyTorch does.
"""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
import threading
from collections.abc import Mapping
from typing import IO, Any

from convexnet.io.console import say
from convexnet.tracking.options import Tracking

_SECONDS_IN_SILENCE, _SECONDS_TO_UPLOAD, _SECONDS_TO_KILL = 30, 120, 180


def _environment(mode: str) -> dict[str, str]:
    """Return the uploader's environment. The key `wandb.mode` outranks WANDB_MODE; without either,
    the uploader follows wandb's settings files."""
    quiet = {"WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}
    environment = quiet | os.environ | {"OMP_NUM_THREADS": "1"}
    inherited = environment.pop("WANDB_MODE", "") or "auto"
    mode = inherited if mode == "auto" else mode
    if environment.get("WANDB_DISABLED", "").lower() in ("true", "1"):
        mode = "disabled"
    return environment if mode == "auto" else environment | {"WANDB_MODE": mode}


def _apart_from_ctrl_c() -> dict[str, Any]:
    """Return the keys of `Popen` by which the terminal's Ctrl-C does not reach a process, so that
    it can still close the wandb run."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


class Tracker:
    """The run's handle on the uploader, as a context manager: `begin` opens the wandb run, and
    leaving the block closes it."""

    def __init__(self, settings: Tracking) -> None:
        self.settings, self.begun = settings, False
        self.process: subprocess.Popen[bytes] | None = None
        self.reports: dict[str, str] = {}

    def __enter__(self) -> Tracker:
        environment = _environment(self.settings.mode)
        if environment.get("WANDB_MODE") == "disabled":
            return self
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "convexnet.tracking.uploader"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
                **_apart_from_ctrl_c(),
            )
        except OSError as error:
            say(f"wandb: logging cannot start ({error}); the run goes on without it", error=True)
            return self
        self.listener = threading.Thread(target=self._listen, args=[self.process.stdout])
        self.listener.daemon = True
        self.listener.start()
        return self

    def _listen(self, output: IO[bytes]) -> None:
        with output:
            for line in output:
                with contextlib.suppress(ValueError, TypeError):
                    kind, text = json.loads(line)
                    self.reports[kind] = text
                    if kind == "warning":
                        say(f"wandb: {text}", error=True)

    def begin(
        self, folder: os.PathLike[str], defaults: Mapping[str, Any], kept: int | None
    ) -> None:
        """Tell the uploader which folder to follow.

        `defaults` stand in for the `wandb.*` keys that are null. `kept` is the length of the
        history if the job goes on in its own folder, and so with its wandb run; else None.
        """
        keys = ("project", "entity", "group", "name", "tags")
        options = {key: getattr(self.settings, key) or defaults.get(key) for key in keys}
        order = {"folder": os.fspath(folder), "options": options, "kept": kept}
        order["seconds"] = _SECONDS_TO_UPLOAD
        if self.process and self.process.stdin:
            self.begun = True
            with contextlib.suppress(OSError):
                self.process.stdin.write(json.dumps(order).encode() + b"\n")
                self.process.stdin.flush()

    def __exit__(self, *exception: object) -> None:
        if self.process is None or self.process.stdin is None:
            return
        with contextlib.suppress(OSError):
            self.process.stdin.close()
        try:
            if self.begun:
                self._wait(self.process)
        finally:
            stopped = self.process.poll() is None
            self.process.kill()
            code = self.process.wait()
            self.listener.join(5)
            if "url" in self.reports:
                say(f"  wandb: {self.reports['url']}")
            elif self.begun and code:
                cause = "it had to be stopped" if stopped else f"exit code {code}"
                failed = f"logging failed ({self.reports.get('failure', cause)})"
                say(f"wandb: {failed}; the run's folder is complete{self._remedy()}", error=True)

    def _wait(self, process: subprocess.Popen[bytes]) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_SECONDS_IN_SILENCE)
            return
        # The remedy is given now, as a scheduler may kill the job before the wait is over.
        say(f"wandb: still uploading, for up to {_SECONDS_TO_UPLOAD} s{self._remedy()}", error=True)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_SECONDS_TO_KILL - _SECONDS_IN_SILENCE)

    def _remedy(self) -> str:
        command = self.reports.get("sync")
        return f"; to upload what is missing afterwards: {command}" if command else ""
