"""The column of a table that tells several objects apart."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from convexnet.errors import InputError
from convexnet.io.columns import is_whole, keys_of, numeric
from convexnet.io.tables import Table

_OBJECT = re.compile(
    r"(?:id|fid|index|label|name|object|obj|particle|cell|grain|roi|feature|region|sample|specimen|"
    r"shape|polygon|body|group|cluster|instance)(?:id|no|nr|number|name|label|index)?"
)
_ID = re.compile(
    r"(?!(?i:point|vertex|node|scan|station|sensor|camera)).*(?:[_ -](?i:id)|[a-z]I[Dd])"
)
"""A name that ends in the word id, unless it is that of a point or of where it was seen from."""
_FEW_CLASSES = 20
_FEWEST_ROWS = 3


class Groups(NamedTuple):
    """The rows of each object, by its name, and the columns that hold the names."""

    rows: dict[str, np.ndarray]
    columns: list[int]

    def title(self, table: Table) -> str:
        names = (table.header[c] if table.header else f"column {c + 1}" for c in self.columns)
        return ":".join(names) or "the lines between them"


def declared(table: Table, spared: Sequence[int] = ()) -> Groups | None:
    """Return the objects by the columns whose names say that they tell them apart."""
    names = enumerate(zip(table.header or (), keys_of(table), strict=False))
    columns = [c for c, (name, key) in names if _OBJECT.fullmatch(key) or _ID.fullmatch(name)]
    found = [groups for c in columns if c not in spared and (groups := _by(table, [c], True))]
    # Beside a column that runs in blocks of rows, the others number the points within each block.
    blocks = [groups for groups in found if _in_blocks(groups)]
    if not blocks:
        return min(found, key=lambda groups: len(groups.rows), default=None)
    finest = max(blocks, key=lambda groups: len(groups.rows))
    if len(blocks) > 1:
        # The numbers of the objects may begin anew in each sample.
        combined = _by(table, [groups.columns[0] for groups in blocks], True)
        if combined and len(combined.rows) > len(finest.rows):
            return combined
    return finest


def suspected(table: Table, columns: Sequence[int]) -> Groups | None:
    """Return the blocks or the few classes of rows that one of these columns marks, whatever its
    name; or else the blocks between empty lines."""
    for groups in filter(None, (_by(table, [column], False) for column in columns)):
        if _in_blocks(groups) or len(groups.rows) <= min(_FEW_CLASSES, len(table.rows) / 8):
            return groups
    blocks = np.split(np.arange(len(table.rows)), np.flatnonzero(np.diff(table.rows) > 1) + 1)
    if len(blocks) > 1 and min(map(len, blocks)) >= _FEWEST_ROWS:
        return Groups({f"part{number}": rows for number, rows in enumerate(blocks, 1)}, [])
    return None


def looks_like_an_id(table: Table, column: int) -> bool:
    groups = _by(table, [column], False)
    return groups is not None and _in_blocks(groups)


def refuse_several(table: Table) -> None:
    if groups := declared(table):
        raise InputError(
            f"{table.path} holds {len(groups.rows)} objects, by its column {groups.title(table)}; "
            "keep the rows of one, or delete that column"
        )


def _by(table: Table, columns: list[int], named: bool) -> Groups | None:
    """Group the rows by their values in these columns.

    Return None unless there are several objects, and most rows belong to ones with enough rows. If
    a column of numbers is `named` as an id, one such object beside specks is enough.
    """
    names = [_names(table, column, named) for column in columns]
    if any(column is None for column in names):
        return None
    rows: dict[str, list[int]] = {}
    for row, parts in enumerate(zip(*names, strict=True)):
        rows.setdefault(":".join(parts), []).append(row)
    sizes = [len(own) for own in rows.values() if len(own) >= _FEWEST_ROWS]
    least = 1 if named and set(columns) <= set(numeric(table)) else 2
    if len(rows) < 2 or len(sizes) < least or 2 * sum(sizes) < len(table.rows):
        return None
    return Groups({name: np.array(own) for name, own in rows.items()}, columns)


def _names(table: Table, column: int, named: bool) -> list[str] | None:
    """Return each row's object name in this column, or None if its numbers cannot be names.

    An empty cell continues the object above it, as merged cells of a sheet do.
    """
    values = table.values[:, column]
    if column in numeric(table) or table.cells is None:
        if not (named or is_whole(table, column)) or len(np.unique(values)) > len(values) / 2:
            return None
        if np.isfinite(values).all() or table.cells is None:
            texts = {value: f"{value:.15g}" for value in np.unique(values).tolist()}
            return [texts.get(value, "unnamed") for value in values.tolist()]
    names, last = [], "unnamed"
    for line in table.rows.tolist():
        last = "".join(table.cells(line)[column : column + 1]).strip(" \t\"'") or last
        names.append(last)
    return names


def _in_blocks(groups: Groups) -> bool:
    """Tell whether the rows of each group are consecutive."""
    return all(rows[-1] - rows[0] + 1 == len(rows) for rows in groups.rows.values())
