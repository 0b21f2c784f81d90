"""The column of a table that tells several objects apart."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from convexnet.errors import InputError
from convexnet.io.columns import is_whole, keys_of, numeric
from convexnet.io.labels import FEWEST_ROWS, label_of, names_objects
from convexnet.io.tables import Table

_SCOPE = re.compile(
    r"(?:fov|field|frame|image|img|slide|well|tile|plate|plot|site|scene|file|timepoint)"
    r"(?:id|no|nr|number|name|index)?"
)
"""The names of columns within each of whose values the numbers of the objects may begin anew."""
_PADDED = re.compile(r"-?\d+\.0+|-?\d\.\d{6,}e[+-]\d\d")
"""A number as programs write it that have only floats."""
_FEW_CLASSES = 20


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
    columns = [c for c, (name, key) in names if names_objects(name, key)]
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
    if len(blocks) > 1 and min(map(len, blocks)) >= FEWEST_ROWS:
        return Groups({f"part{number}": rows for number, rows in enumerate(blocks, 1)}, [])
    return None


def refined(table: Table, groups: Groups, columns: Sequence[int]) -> Groups:
    """Return the groups, divided further by those of the `columns` that are surely part of their
    key. Any other that may be is named in a note."""
    keys, doubtful = keys_of(table), []
    for column in (c for c in columns if c not in groups.columns and groups.columns):
        finer = _by(table, sorted([column, *groups.columns]), True)
        if finer is None or len(finer.rows) == len(groups.rows):
            continue
        # Where an object's rows come in several runs, a column that marks those runs is a key.
        if _SCOPE.fullmatch(keys[column]) or (_in_blocks(finer) and not _in_blocks(groups)):
            groups = finer
        else:
            doubtful.append(Groups({}, [column]).title(table))
    if doubtful:
        table.notes.append(
            f"{table.path}: told the objects apart by {groups.title(table)} alone, but "
            f"{' and '.join(doubtful)} may divide them further; if so, join those columns"
        )
    return groups


def looks_like_an_id(table: Table, column: int) -> bool:
    groups = _by(table, [column], False) if is_whole(table, column) else None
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
    names = [_names(table, column) for column in columns]
    if any(column is None for column in names):
        return None
    rows: dict[str, list[int]] = {}
    for row, parts in enumerate(zip(*names, strict=True)):
        rows.setdefault(":".join(parts), []).append(row)
    sizes = [len(own) for own in rows.values() if len(own) >= FEWEST_ROWS]
    least = 1 if named and set(columns) <= set(numeric(table)) else 2
    if len(rows) < 2 or len(sizes) < least or 2 * sum(sizes) < len(table.rows):
        return None
    return Groups({name: np.array(own) for name, own in rows.items()}, columns)


def _names(table: Table, column: int) -> list[str] | None:
    """Return each row's object name in this column, or None if its numbers cannot be names.

    An empty cell continues the object above it, as merged cells of a sheet do.
    """
    values = table.values[:, column]
    if column in numeric(table) or table.cells is None:
        if len(np.unique(values)) > len(values) / 2:
            return None
        if table.cells is None:
            texts = {value: label_of(value) for value in np.unique(values).tolist()}
            return [texts.get(value, "unnamed") for value in values.tolist()]
    names, last = [], "unnamed"
    for line in table.rows.tolist():
        last = "".join(table.cells(line)[column : column + 1]).strip(" \t\"'") or last
        names.append(last)
    short = {name: label_of(float(name)) if _PADDED.fullmatch(name) else name for name in {*names}}
    return [short[name] for name in names] if len({*short.values()}) == len(short) else names


def _in_blocks(groups: Groups) -> bool:
    """Tell whether the rows of each group are consecutive."""
    return all(rows[-1] - rows[0] + 1 == len(rows) for rows in groups.rows.values())
