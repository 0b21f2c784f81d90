"""Which wandb run a folder is logged to, and how far, so that a resumed job continues it."""

import contextlib
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from convexnet.io.atomic import write_json

_MOST_ROWS_AT_ONCE = 300


class Bookmark:
    """The record of a folder's wandb run, and of the last step that was logged to it.

    `place` is the project and entity; in another place, the run is a new one.

    `kept` is the length of the history with which a job goes on in its folder, or None for a new
    run. Its checkpoint may lie before `since`, the last step that was logged earlier. The steps
    that it repeats are not logged twice, but every new check is logged.
    """

    def __init__(self, folder: Path, place: list[str | None], kept: int | None) -> None:
        self.file, self.place, self.kept = folder / "wandb" / "run.json", place, kept or 0
        self.id: str | None = None
        self.since = self.step = -1.0
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            stored = json.loads(self.file.read_text(encoding="utf-8"))
            if kept is not None and stored["place"] == place:
                self.id, self.since = stored["id"], float(stored["step"])

    def unlogged(self, rows: Sequence[dict[str, float]]) -> Iterator[dict[str, float]]:
        """Yield the new ones among the history's next rows, thinned if they are many."""
        stride = math.ceil(sum(row["step"] > self.since for row in rows) / _MOST_ROWS_AT_ONCE)
        for number, row in enumerate(rows):
            self.kept -= 1
            self.step = row["step"]
            if self.step > self.since:
                if "checked" in row or number % stride == 0:
                    yield row
            elif "checked" in row and self.kept < 0:
                yield row

    def save(self) -> None:
        step = max(self.step, self.since)
        write_json(self.file, {"id": self.id, "place": self.place, "step": step})

    def retire_parts(self) -> None:
        """The server has the whole run, so `wandb sync` must not add an earlier part to it."""
        for part in self.file.parent.glob(f"*run-*/run-{self.id}.wandb"):
            part.with_suffix(".wandb.synced").touch()
