"""A run's folder: who may write it, and the small files that say how the run stands."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from convexnet.compat import plain_numbers
from convexnet.errors import InputError
from convexnet.io.atomic import write_json, write_text
from convexnet.io.locks import exclusive
from convexnet.status import Status

RESULT_FORMAT = 1
COLUMNS = (
    "step",
    "seconds",
    "evaluations",
    "restart",
    "stage",
    "loss",
    "value",
    "checked",
    "error",
)


class RunFolder:
    """The paths of a run's files, with the lock on them and their readers and writers."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()
        self.result_file = self.path / "result.json"
        self.config_file = self.path / "config.json"
        self.settings_file = self.path / "settings.json"
        self.history_file = self.path / "history.csv"
        self.checkpoint = self.path / "checkpoint.npz"
        self.shape = self.path / "shape.npz"
        self.data_digest = self.path / "data.sha256"
        self._held = False

    def _read(self, file: Path) -> dict[str, Any] | None:
        try:
            content = json.loads(file.read_text(encoding="utf-8-sig"))
        except FileNotFoundError:
            return None
        except (OSError, ValueError, RecursionError):
            content = None
        if not isinstance(content, dict):
            raise InputError(f"{file} is damaged, or not from a run; restore it or move it away")
        return content

    def result(self) -> dict[str, Any] | None:
        result = self._read(self.result_file)
        if result is None:
            return None
        if result.get("status") not in list(Status) or not isinstance(result.get("format"), int):
            raise InputError(f"{self.result_file} is not a run's result; move it away")
        if result["format"] > RESULT_FORMAT:
            raise InputError(f"{self.result_file} is from a newer release; upgrade convexnet")
        return result

    def config(self) -> dict[str, Any] | None:
        return self._read(self.config_file)

    def settings(self) -> dict[str, Any]:
        """Return the resolved settings by dotted key. The folder of an older run has none."""
        return self._read(self.settings_file) or {}

    def write_result(self, content: Mapping[str, Any]) -> None:
        write_json(self.result_file, {"format": RESULT_FORMAT, **content})

    @property
    def finished(self) -> bool:
        result = self.result()
        return result is not None and Status(result["status"]).finished

    def refuse_used(self) -> None:
        """Refuse a folder in which a new run would overwrite something."""
        other = "choose another hydra.run.dir"
        if self.finished:
            raise InputError(f"{self.path} holds a finished run, which is kept as it is; {other}")
        if self.config_file.exists() and self.history_file.exists():
            raise InputError(
                f"{self.path} holds an unfinished run; add resume={self.path}, or {other}"
            )
        for pattern in ("shape.*", "convergence.*", "result.json", "history.csv", "config.json"):
            for file in self.path.glob(pattern):
                raise InputError(f"a run would overwrite {file}; move it away, or {other}")

    @contextlib.contextmanager
    def locked(self, wait: bool = False) -> Iterator[None]:
        """Hold the folder against other processes. The system frees it if this one is killed."""
        with contextlib.ExitStack() as stack:
            try:
                if not self._held:
                    self.path.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(exclusive(self.path / ".lock", wait))
                    self._held = True
                    stack.callback(setattr, self, "_held", False)
            except BlockingIOError:
                raise InputError(
                    f"another run is writing {self.path}; wait for it, or stop it"
                ) from None
            except OSError as error:
                raise InputError(
                    f"cannot write {self.path}: {error.strerror}; choose another hydra.run.dir"
                ) from None
            yield

    def history(self) -> list[dict[str, float]]:
        """Return the whole rows of the history, without their empty cells."""
        return parse_history(self.history_file.read_text()) if self.history_file.exists() else []

    def open_history(self, extra: Sequence[str], earlier: Sequence[Mapping[str, float]]) -> None:
        self._columns = (*COLUMNS, *extra)
        write_text(
            self.history_file, ",".join(self._columns) + "\n" + "".join(map(self._line, earlier))
        )

    def append(self, row: Mapping[str, float]) -> None:
        """Add a row in one write, so that a reader never sees half of it."""
        with open(self.history_file, "ab", buffering=0) as file:
            file.write(self._line(row).encode())

    def _line(self, row: Mapping[str, float]) -> str:
        cells = (
            repr(float(row[name])).removesuffix(".0") if name in row else ""
            for name in self._columns
        )
        return ",".join(cells) + "\n"

    def remove_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            self.path.rmdir()


def objective(result: dict[str, Any]) -> float:
    """Return the checked value, oriented so that smaller is better; infinity if there is none."""
    if not Status(result["status"]).ok:
        return float("inf")
    return float(-result["value"] if result.get("sense") == "maximize" else result["value"])


def parse_history(text: str) -> list[dict[str, float]]:
    rows = []
    for row in csv.DictReader(io.StringIO(plain_numbers(text[: text.rfind("\n") + 1]))):
        with contextlib.suppress(ValueError, TypeError):
            rows.append({name: float(cell) for name, cell in row.items() if cell})
    return rows
