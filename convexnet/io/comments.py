"""Which marks in a table begin comments, and which belong to labels such as `#2` or `grain #2`."""

from __future__ import annotations

import contextlib
import math
import re
from collections import Counter
from collections.abc import Sequence

from convexnet.errors import InputError
from convexnet.io.dialect import Dialect, detect, uncommented
from convexnet.io.labels import FEWEST_ROWS
from convexnet.settings import FilePath

_MARK = re.compile(r"(?:^|\s)(?:#|//|%)")
_BARE_MARK = re.compile(r"(?:#+|//|%+)(?:\s|$)")
_SAMPLE = 300

Pattern = tuple[bool, ...]
"""For each cell of a row, whether it is a number."""


def without_comments(
    raw: Sequence[str], path: FilePath, decimal: str | None
) -> tuple[list[str], list[str]]:
    """Return the lines without their comments, and notes.

    A line stays whole if it reads like the table's other rows, with the mark in a cell of text.
    """
    lines = [uncommented(line) for line in raw]
    cut = [n for n, line in enumerate(lines) if line != raw[n] and re.search(r"\d", raw[n])]
    dialect = None
    with contextlib.suppress(InputError):
        dialect = detect(raw, path, decimal) if cut else None
    if dialect is None:
        return lines, []
    whole = [line for line, own in zip(lines, raw, strict=True) if line == own]
    unmarked = _usual(whole, dialect)
    usual = unmarked or _usual(raw, dialect)
    if usual is None:
        return lines, []
    rows = {number: [cell.strip() for cell in dialect.cells(raw[number])] for number in cut}
    alike = {
        number: label
        for number, cells in rows.items()
        if _pattern(cells, dialect) == usual and (label := _marked_label(cells, dialect))
    }
    # A row that begins with a mark is data only if its label repeats, or if all rows begin so.
    counts, everywhere = Counter(alike.values()), unmarked is None
    labels = {
        x for n, x in alike.items() if lines[n].strip() or everywhere or counts[x] >= FEWEST_ROWS
    }
    kept, dropped = [], 0
    for number, cells in rows.items():
        if len(cells) == len(usual) and _marked_label(cells, dialect) in labels:
            lines[number] = raw[number]
            kept.append(number + 1)
        elif not lines[number].strip() and _pattern(cells, dialect)[1:] == usual[1:]:
            dropped += 1
    notes = []
    if any(raw[number - 1].lstrip().startswith(("#", "%", "//")) for number in kept):
        notes.append(
            f"{path}: took a mark such as # at the start of a row for part of its label; "
            "a blank after the mark makes the row a comment"
        )
    if dropped >= FEWEST_ROWS:
        notes.append(f"{path}: took {dropped} rows that begin with # for comments, not labels")
    return lines, notes


def _pattern(cells: Sequence[str], dialect: Dialect) -> Pattern:
    return tuple(not math.isnan(dialect.number(cell)) for cell in cells)


def _usual(lines: Sequence[str], dialect: Dialect) -> Pattern | None:
    """Return the commonest pattern of the lines with several numbers, if enough have it."""
    sample = lines[:: max(len(lines) // _SAMPLE, 1)]
    patterns = (_pattern(dialect.cells(line), dialect) for line in sample)
    counts = Counter(pattern for pattern in patterns if sum(pattern) > 1).most_common(1)
    return counts[0][0] if counts and counts[0][1] >= FEWEST_ROWS else None


def _marked_label(cells: Sequence[str], dialect: Dialect) -> str | None:
    """Return the cell with the row's first mark, unless that stands alone or after a number."""
    place = next((n for n, cell in enumerate(cells) if _MARK.search(cell)), None)
    if place is None:
        return None
    after_number = place > 0 and not math.isnan(dialect.number(uncommented(cells[place])))
    if _BARE_MARK.match(cells[place]) or after_number:
        return None
    leading = not any(_pattern(cells[:place], dialect))
    return cells[place] if dialect.delimiter or leading or place == len(cells) - 1 else None
