"""How a table separates its cells and writes its numbers."""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from convexnet.errors import InputError
from convexnet.settings import FilePath

_DELIMITERS = ("\t", ";", "|", ",", None)
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NUMBER = {
    ".": re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[, '’]\d{{3}})+|\d+)(?:\.\d*)?|\.\d+){_EXPONENT}"
    ),
    ",": re.compile(rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[. '’]\d{{3}})+|\d+)(?:,\d*)?|,\d+){_EXPONENT}"),
}
_PLAIN = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans("dD,", "ee.", ". '’"),
}
_COMMENT = re.compile(r"(^|\s)(#(?![A-Z/0]+[!?]|N/A|[0-9A-Fa-f]{6}\b)|//|%\s).*|^\s*%.*")


def uncommented(line: str) -> str:
    """Cut a comment off, but not a spreadsheet's #N/A or a colour such as #ff0000."""
    return _COMMENT.sub("", line) if "#" in line or "/" in line or "%" in line else line


@dataclass(frozen=True)
class Dialect:
    """A table's delimiter and decimal mark. The `delimiter` None stands for any run of blanks."""

    delimiter: str | None
    decimal: str

    def cells(self, line: str) -> list[str]:
        if self.delimiter is None:
            return line.replace('"', " ").split()
        if '"' in line:
            try:
                return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error:
                pass
        return line.split(self.delimiter)

    def number(self, cell: str) -> float:
        """Return the cell's value, or NaN if it is not a number."""
        cell = cell.strip(" \t\"'=")
        if not _NUMBER[self.decimal].fullmatch(cell):
            return math.nan
        return float(cell.translate(_PLAIN[self.decimal]))

    def numbers(self, line: str) -> list[float]:
        cells = self.cells(line)
        if self.decimal == "." and "_" not in line:
            try:
                return list(map(float, cells))
            except ValueError:
                pass
        return [self.number(cell) for cell in cells]


def detect(lines: Sequence[str], path: FilePath, decimal: str | None) -> Dialect:
    """Choose the dialect that reads most of the text as numbers; refuse a tie that matters."""
    sample = [line for line in lines[:: max(1, len(lines) // 300)] if line.strip()]

    def score(dialect: Dialect) -> int:
        """Count the digits that land in numbers, in the rows of the commonest width."""
        digits: Counter[int] = Counter()
        for line in sample:
            cells = dialect.cells(line)
            good = [cell for cell in cells if not math.isnan(dialect.number(cell))]
            digits[len(good)] += sum(map(str.isdigit, "".join(good)))
        # Rows of several numbers win a tie against rows of one.
        totals = (count + 1 if width > 1 else count for width, count in digits.items() if width)
        return max(totals, default=0)

    marks = {None: ".,", "point": ".", "comma": ","}[decimal]
    scores = {
        dialect: score(dialect)
        for dialect in (Dialect(delimiter, mark) for delimiter in _DELIMITERS for mark in marks)
    }
    best = max(scores, key=scores.__getitem__)
    if not scores[best]:
        raise InputError(f"{path} holds no rows of numbers; give a table with one row a line")
    with_comma = Dialect(best.delimiter, ",")
    if best == with_comma or scores.get(with_comma) != scores[best]:
        return best
    # A tie means that every mark is followed by three digits. A lone point is then taken at face
    # value, as is a comma between semicolons; elsewhere a comma could be either.
    cells = (cell for line in sample for cell in best.cells(line))
    ambiguous = next((c for c in cells if "," in c and not math.isnan(best.number(c))), None)
    if ambiguous is None:
        return best
    if best.delimiter == ";":
        return with_comma
    raise InputError(
        f"{path}: the comma in {ambiguous.strip()!r} may mark decimals or thousands; "
        "set problem.decimal=comma or problem.decimal=point"
    )
