"""Start and stop the process that mirrors a run's folder to wandb.

In a process of its own, wandb can hang, crash or prompt without costing the run anything, and it
loads while PyTorch does.
"""

from __future__ import annotations

import contextlib
import json
import netrc
import os
import subprocess
import sys
import tempfile
import urllib.parse
from collections.abc import Mapping
from typing import Any

from convexnet.io.console import say
from convexnet.tracking.options import Tracking

_SECONDS_TO_FINISH = 120


def chosen_mode(settings: Tracking) -> str:
    """Return the mode: the key's, else WANDB_MODE's, and online only for a user who logged in."""
    mode = os.environ.get("WANDB_MODE", "auto") if settings.mode == "auto" else settings.mode
    if mode == "disabled" or os.environ.get("WANDB_DISABLED", "").lower() in ("true", "1"):
        return "disabled"
    if mode in ("offline", "dryrun"):
        return "offline"
    if mode != "auto" and not _logged_in():
        say("wandb: not logged in, so this run is logged offline; run `wandb login`", error=True)
    return "online" if _logged_in() else "offline"


def _logged_in() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urllib.parse.urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for path in (os.environ.get("NETRC") or "~/.netrc", "~/_netrc"):
        with contextlib.suppress(OSError, ValueError, netrc.NetrcParseError):
            if host in netrc.netrc(os.path.expanduser(path)).hosts:
                return True
    return False


class Tracker:
    """Use as a context manager; `begin` opens the wandb run, and leaving the block closes it."""

    def __init__(self, settings: Tracking) -> None:
        self.settings, self.mode, self.begun = settings, chosen_mode(settings), False
        self.process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Tracker:
        if self.mode != "disabled":
            self.output = tempfile.TemporaryFile()
            quiet = {"WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}
            with contextlib.suppress(OSError):
                self.process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "convexnet.tracking.mirror"],
                    stdin=subprocess.PIPE,
                    stdout=self.output,
                    stderr=subprocess.STDOUT,
                    env=quiet | os.environ | {"WANDB_MODE": self.mode, "OMP_NUM_THREADS": "1"},
                    start_new_session=True,
                )
        return self

    def begin(self, folder: os.PathLike[str], sense: int, defaults: Mapping[str, Any]) -> None:
        """`defaults` stand in for the `wandb.*` keys that are null."""
        keys = ("project", "entity", "group", "name", "tags")
        options = {key: getattr(self.settings, key) or defaults.get(key) for key in keys}
        order = {"folder": os.fspath(folder), "sense": sense, "mode": self.mode, "options": options}
        if self.process and self.process.stdin:
            self.begun = True
            with contextlib.suppress(OSError):
                self.process.stdin.write(json.dumps(order).encode() + b"\n")
                self.process.stdin.flush()

    def __exit__(self, *exception: object) -> None:
        if self.process is None:
            return
        with self.output:
            try:
                self.process.communicate(timeout=_SECONDS_TO_FINISH if self.begun else 0)
            except (subprocess.TimeoutExpired, OSError):
                self.process.kill()
                self.process.wait()
            self.output.seek(0)
            last = (
                self.output.read().decode(errors="replace").strip() or "no answer"
            ).splitlines()[-1]
        if self.begun and self.process.returncode:
            say(f"wandb: logging failed ({last}); the run's folder is complete", error=True)
        elif self.begun and last.startswith("http"):
            say(f"  wandb: {last}")
