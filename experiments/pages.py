"""The examples in the README and the manual, as `manual.py` runs them and the tests read them.

A block of `sh` holds commands, a block of `python` is a program, and a block with a title is a file
of that name. A block of `text` right after one of these is what it prints, and is shortened if its
last line is `…`. A picture with a title, as in `![…](figures/a.png "shape.png")`, is the newest
file of that name that the page's examples have written.
"""

import math
import re
import shlex
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
PAGES = {page.stem: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}

_PART = re.compile(
    r'^```(?P<language>\w+)(?: title="(?P<title>[^"\n]*)")?\n(?P<text>.*?)^```'
    r"(?:\n\n```text\n(?P<output>.*?)^```)?"
    r'|!\[[^\]]*\]\((?P<picture>\S+) "(?P<source>[^"]+)"\)',
    re.MULTILINE | re.DOTALL,
)
_NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
_AGREEMENT = 1e-3
"""Residuals and values that end a slow descent depend on the CPU's rounding to about this much."""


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
        else Block(*part.group("language", "title", "text", "output"), part.span("output"))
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
    """Tell whether the first lines have the same words and values. Errors, which follow a `±`, may
    differ, as may the later lines, which give times and counts."""
    ours, theirs = (
        re.sub(r" ± \S+", "", text.partition("\n")[0]) for text in (as_shown(printed, shown), shown)
    )
    if _NUMBER.sub("", ours).split() != _NUMBER.sub("", theirs).split():
        return False
    numbers = [[float(number) for number in _NUMBER.findall(line)] for line in (ours, theirs)]
    return len(numbers[0]) == len(numbers[1]) and all(
        math.isclose(a, b, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT / 10)
        for a, b in zip(*numbers, strict=True)
    )
