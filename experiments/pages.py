"""The examples in the README and the manual, as `manual.py` runs them and the tests read them.

A block of `sh` holds commands, a block of `python` is a program, and a block with a title is a file
of that name. A block of `text` right after one of these is what it prints, and is shortened if its
last line is `…`. A picture with a title, as in `![…](figures/a.png "shape.png")`, is the newest
file of that name that the page's examples have written.
"""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
PAGES = {page.stem: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}

_PART = re.compile(
    r'^```(?P<language>\w+)(?: title="(?P<title>[^"\n]*)")?\n(?P<text>.*?)^```'
    r"(?:\n\n```text\n(?P<output>.*?)^```)?"
    r'|!\[[^\]]*\]\((?P<picture>\S+) "(?P<source>[^"]+)"\)',
    re.MULTILINE | re.DOTALL,
)
_NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
_AGREEMENT, _ROUGH_AGREEMENT = 1e-4, 0.1
"""The relative difference that is allowed in an optimum, and in a value that depends on the path of
the optimiser, and so on the CPU's rounding: a residual, a set from samples, or the value of a
run that its budget ended."""


class Block(NamedTuple):
    """A block of code, with the `output` that the page shows for it and that output's `span`."""

    language: str
    title: str | None
    text: str
    output: str | None
    span: tuple[int, int]

    @property
    def commands(self) -> list[str]:
        if self.language != "sh":
            return []
        return [line for line in self.text.replace("\\\n", "").splitlines() if arguments_of(line)]


class Picture(NamedTuple):
    """The picture at `path` is a copy of the file `source` that an example writes."""

    path: Path
    source: str


def arguments_of(command: str) -> list[str]:
    return shlex.split(command, comments=True)


def parts_of(page: Path) -> list[Block | Picture]:
    return [
        Picture(page.parent / part["picture"], part["source"])
        if part["picture"]
        else Block(
            part["language"], part["title"], part["text"], part["output"], part.span("output")
        )
        for part in _PART.finditer(page.read_text(encoding="utf-8"))
    ]


def blocks_of(page: Path) -> list[Block]:
    return [part for part in parts_of(page) if isinstance(part, Block)]


def as_shown(printed: str, shown: str) -> str:
    """Return the output without progress lines and folder, shortened as the one that is shown."""
    lines = [
        line for line in printed.splitlines() if not re.match(r"\[ *[\d.]+ s\]|  folder:", line)
    ]
    if shown.rstrip().endswith("…"):
        *kept, dots = shown.splitlines()
        lines = [*lines[: len(kept)], dots]
    return "\n".join(lines) + "\n"


def agrees(printed: str, shown: str) -> bool:
    """Tell whether the first line that is shown has been printed, with the same words and values.
    Errors, which follow a `±`, may differ, as may the later lines, which give times and counts."""
    first = shown.partition("\n")[0]
    rough = "RMS" in first or "status: budget" in shown or "guarantee:" in shown
    tolerance = _ROUGH_AGREEMENT if rough else _AGREEMENT
    words, numbers = _words_and_numbers(first)
    return any(
        own_words == words and np.allclose(own_numbers, numbers, rtol=tolerance, atol=1e-10)
        for own_words, own_numbers in map(_words_and_numbers, printed.splitlines())
    )


def _words_and_numbers(line: str) -> tuple[list[str], list[float]]:
    line = re.sub(r" ± \S+", "", line)
    return _NUMBER.sub("#", line).split(), [float(number) for number in _NUMBER.findall(line)]
