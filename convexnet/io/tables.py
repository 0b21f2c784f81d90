"""Tables of numbers as people save them. No row is dropped without a note."""

from __future__ import annotations

import array
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from convexnet.errors import InputError
from convexnet.io.comments import without_comments
from convexnet.io.dialect import Dialect, detect
from convexnet.settings import FilePath

_PROSE = re.compile(r"[^\W\d_]{3}|^\D*$")
_MISSING = re.compile(r"[+-]?(nan|inf(inity)?|na|n/a|null|none|#.*|-|\?|)", re.IGNORECASE)
_OPEN_CELL = re.compile(r'(^|[,;\t|]) *"([^"]|"")*$')
_SUMMARY = re.compile(
    r"(?:^|[,;\t|\" ])(?:(?:sub|grand )?totals?|sum|summe|gesamt|mean|mittelwert|"
    r"average|avg|median|sd|"
    r"std|stdev|std\.? ?dev|sem|variance|min|max|minimum|maximum|count|\d\d%):?(?:[,;\t|\" ]|$)",
    re.IGNORECASE,
)


@dataclass
class Table:
    """The numbers of a table. `values` (n, columns) is NaN where a cell is no number, and `rows`
    holds each row's line number."""

    path: FilePath
    values: np.ndarray
    rows: np.ndarray
    header: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    skip_nan: bool | None = None
    """Whether rows with a gap are left out; None where there is no such key."""
    cells: Callable[[int], list[str]] | None = None
    """A function from a line number to the text of its cells, if the table was text."""
    strays: list[int] = field(default_factory=list)
    """Lines that hold nothing but numbers, and yet are neither rows nor a count of them."""
    cause_of_gaps: str | None = None
    """Why cells are empty, with the remedy, if that is known."""

    def part(self, index: np.ndarray) -> Table:
        return replace(self, values=self.values[index], rows=self.rows[index], notes=[*self.notes])

    def refuse_strays(self) -> None:
        if self.strays:
            raise InputError(
                f"{self.path} has a layout that is not known: line {self.strays[0]} holds numbers "
                f"that do not fit the table on lines {self.rows[0]} to {self.rows[-1]}; delete "
                "it, or name the table's columns in order, as in 'problem.columns=[1,2,3]'"
            )

    def take(self, columns: Sequence[int]) -> np.ndarray:
        """Return these columns, or name the first line on which one of them is no number."""
        values = self.values[:, list(columns)]
        bad = np.argwhere(~np.isfinite(values))
        if len(bad) and self.cause_of_gaps and not self.skip_nan:
            raise InputError(self.cause_of_gaps)
        if len(bad) and self.skip_nan:
            good = np.isfinite(values).all(1)
            self.notes.append(
                f"{self.path}: left out {np.count_nonzero(~good)} row(s) with NaN or a gap"
            )
            self.values, self.rows = self.values[good], self.rows[good]
            return values[good]
        if len(bad):
            skipping = ", or set problem.skip_nan=true" if self.skip_nan is False else ""
            raise InputError(
                f"{self.path}, line {self.rows[bad[0, 0]]}: column {columns[bad[0, 1]] + 1} is "
                f"missing, NaN or not a number ({len(set(bad[:, 0]))} such row(s) in all); "
                f"correct or delete them{skipping}"
            )
        return values


def table_of(given: ArrayLike, path: FilePath) -> Table:
    """Return the table of an array or a tensor; `path` names it in messages."""
    try:
        values = np.asarray(on_host(given))
    except ValueError:
        raise InputError(f"{path} has rows of different lengths; give numbers (n, d)") from None
    if header := values.dtype.names:
        return table_of_columns({name: values[name] for name in header}, path)
    if values.ndim != 2 or values.dtype.kind not in "fiu" or not values.size:
        raise InputError(f"{path} holds {values.dtype} {values.shape}; give real numbers (n, d)")
    if len(values) <= 4 < values.shape[1] - 4:
        raise InputError(f"{path} has shape {values.shape}; give its transpose, one row a point")
    return Table(path, values.astype(np.float64), np.arange(1, len(values) + 1))


def table_of_columns(columns: Mapping[str, np.ndarray], path: FilePath) -> Table:
    """Return the table of named vectors. Whole numbers that a float would round keep their text, as
    they may be labels."""
    table = table_of(np.column_stack(list(columns.values())), path)
    table.header, vectors = list(columns), list(columns.values())
    if any(vector.dtype.kind in "iu" and np.abs(vector).max() > 2**53 for vector in vectors):
        table.cells = lambda line: [str(vector[line - 1]) for vector in vectors]
    return table


def on_host(given: Any) -> Any:
    """Return a tensor as a NumPy array, and anything else as it is.

    NumPy reads no tensor that is on a GPU, has a graph, or is of a type such as bfloat16.
    """
    if not (hasattr(given, "detach") and hasattr(given, "cpu")):
        return given
    tensor = given.detach().cpu()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy(force=True)


def parse_table(raw: Sequence[str], path: FilePath, decimal: str | None = None) -> Table:
    """Find the rows of data and their header among lines of text, and note the lines left out."""
    raw = _unbroken(raw)
    lines, notes = without_comments(raw, path, decimal)
    dialect = detect(lines, path, decimal)
    filled = [index for index, line in enumerate(lines) if line.strip(' \t,;|"')]
    sample = [dialect.numbers(lines[index]) for index in filled[:: max(1, len(filled) // 300)]]
    patterns = Counter(tuple(np.flatnonzero(np.isfinite(row)).tolist()) for row in sample)
    numeric = max(patterns, key=lambda columns: patterns[columns] * len(columns))

    def is_data(index: int) -> bool:
        """A row is data, perhaps damaged, unless most of its number columns hold words."""
        cells = dialect.cells(lines[index])
        held = [cells[column].strip() for column in numeric if column < len(cells)]
        numbers = sum(not math.isnan(dialect.number(cell)) for cell in held)
        gaps = sum(bool(_MISSING.fullmatch(cell)) for cell in held)
        if numbers + gaps == len(held):
            return 2 * len(held) > len(numeric) and bool("".join(held).strip("-"))
        needed = 1 if len(numeric) == 2 else len(numeric) // 2 + 1
        return len(held) == len(numeric) and numbers >= needed

    start = next(place for place, index in enumerate(filled) if is_data(index))
    stop = len(filled)
    while not is_data(filled[stop - 1]) and _PROSE.search(lines[filled[stop - 1]]):
        stop -= 1
    top = [lines[index] for index in filled[start : start + 50]]
    if _counts_columns(dialect, top) or _names_columns_by_numbers(dialect, top):
        start += 1
    width = len(dialect.cells(lines[filled[start]]))
    header_index, header = _header(raw[: filled[start]], dialect, width, numeric)
    skipped = [index for index in filled[:start] + filled[stop:] if index != header_index]

    summaries = _summaries(lines, filled[start:stop])
    values, rows = array.array("d"), array.array("q")
    for index in filled[start:stop]:
        if index in summaries:
            continue
        if header and lines[index] == lines[header_index]:
            skipped.append(index)
            continue
        numbers = dialect.numbers(lines[index])
        if len(numbers) != width:
            if dialect.delimiter is None or np.isfinite(numbers[width:]).any():
                raise InputError(
                    f"{path}, line {index + 1} has {len(numbers)} cells but line "
                    f"{filled[start] + 1} has {width}; correct the line, or comment it out with #"
                )
            numbers = (numbers + [math.nan] * width)[:width]
        values.extend(numbers)
        rows.append(index + 1)
    table = Table(path, np.frombuffer(values).reshape(-1, width), np.array(rows), header, notes)
    if _is_total(table.values):
        summaries.add(rows[-1] - 1)
        table.values, table.rows = table.values[:-1], table.rows[:-1]
    table.cells = lambda line: dialect.cells(lines[line - 1])
    for index in skipped:
        numbers = dialect.numbers(lines[index].strip(" \t,;|"))
        if np.isfinite(numbers).all() and not set(numbers) <= {*table.values.shape}:
            table.strays.append(index + 1)
    if summaries:
        listing = ", ".join(str(index + 1) for index in sorted(summaries)[:8])
        table.notes.append(f"{path}: took line(s) {listing} for totals or statistics, not data")
    if skipped:
        listing = ", ".join(str(index + 1) for index in sorted(skipped)[:8])
        more = f" and {len(skipped) - 8} more" if len(skipped) > 8 else ""
        table.notes.append(f"{path}: took line(s) {listing}{more} for text, not data")
    return table


def _unbroken(raw: Sequence[str]) -> list[str]:
    """Join the lines of a quoted cell that has line breaks. The lines keep their numbers."""
    lines = list(raw)
    odd = [index for index, line in enumerate(lines) if '"' in line and line.count('"') % 2]
    while len(odd) > 1:
        first = odd.pop(0)
        if _OPEN_CELL.search(lines[first]) and not lines[first].lstrip().startswith("#"):
            last = odd.pop(0)
            lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)
    return lines


def _summaries(lines: Sequence[str], data: Sequence[int]) -> set[int]:
    """Return the rows that are labelled as sums or statistics, unless many have such a label."""
    near = data if len(data) < 100_000 else [*data[:20], *data[-20:]]
    words = {index: word[0] for index in near if (word := _SUMMARY.search(lines[index]))}
    # A word that labels three rows in a row names an object, such as an animal called Max.
    names = {w for index, w in words.items() if words.get(index + 1) == words.get(index + 2) == w}
    found = {index for index, word in words.items() if word not in names}
    return found if len(found) <= 0.3 * len(data) + 3 < len(data) else set()


def _is_total(values: np.ndarray) -> bool:
    """Tell whether the last row is the sum of the others, and far from all of them."""
    sums, last = values[:-1].sum(0), values[-1]
    used = np.isfinite(sums + last)
    if len(values) < 5 or used.sum() < 2:
        return False
    largest = np.abs(values[:-1, used]).max(0)
    alike = np.abs(sums - last)[used] <= 1e-3 * largest
    return bool(alike.all() and (np.abs(last[used]) > 1.5 * largest).any())


def _counts_columns(dialect: Dialect, lines: Sequence[str]) -> bool:
    """Tell whether the first line is 0, 1, 2, ...: the header of a frame without column names."""
    first = [cell.strip() for cell in dialect.cells(lines[0]) if cell.strip()]
    fractions = any(x % 1 > 0 for line in lines[1:] for x in dialect.numbers(line))
    bare = all(c.strip() != "0" for line in lines[1:] for c in dialect.cells(line)[1:])
    return fractions and bare and len(first) > 2 and first == [str(i) for i in range(len(first))]


def _names_columns_by_numbers(dialect: Dialect, lines: Sequence[str]) -> bool:
    """Tell whether the first line is a header such as time, 6, 12, 24: a word above dates, and
    rising whole numbers above fractions."""
    (word, *names), *rows = (dialect.cells(line) for line in lines)
    numbers = np.array([dialect.number(name) for name in names])
    if len(rows) < 8 or not word.strip().isalpha() or len(numbers) < 2:
        return False
    rising = not (numbers % 1).any() and (np.diff(numbers) > 0).all()
    return bool(rising) and all(
        row[0].strip()[:1].isdigit() and any(dialect.number(cell) % 1 > 0 for cell in row[1:])
        for row in rows
    )


def _header(
    above: Sequence[str], dialect: Dialect, width: int, numeric: Sequence[int]
) -> tuple[int, list[str] | None]:
    """Find the line that names the columns, perhaps in a comment or above a row of units."""
    found: list[tuple[int, list[str]]] = []
    for index in reversed(range(max(0, len(above) - 20), len(above))):
        line = above[index].lstrip(" #/%")
        for splitter in (dialect, Dialect(",", "."), Dialect(None, ".")):
            joined = line if splitter.delimiter else re.sub(r"\s+(?=[(\[])", "", line)
            names = [cell.strip(" \t\"'") for cell in splitter.cells(joined)]
            if (
                len(names) == width - 1
                and numeric[-1] == width - 1
                and "x" in map(str.lower, names)
            ):
                names.insert(0, "")
            names += [""] * (width - len(names))
            fits = not any(names[width:]) and all(names[column] for column in numeric[1:])
            if fits and sum(map(bool, names)) > 1:
                found.append((index, names[:width]))
                break
    distinct = [item for item in found if len(set(item[1])) >= len(numeric)]
    return (distinct or found)[0] if found else (-1, None)
