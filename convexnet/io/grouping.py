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
    r"(?:id|fid|label|name|object|obj|particle|cell|grain|roi|feature|region|sample|specimen|"
    r"shape|polygon|body|group)(?:id|no|nr|number|name|label|index)?|(?!point|vertex|node).+id"
)
_FEWEST_ROWS = 3


class Groups(NamedTuple):
    """The rows of each object, by its name, and the columns that hold the names."""

    rows: dict[str, np.ndarray]
    columns: list[int]

    def title(self, table: Table) -> str:
        names = (table.header[c] if table.header else f"column {c + 1}" for c in self.columns)
        return ":".join(names)


def declared(table: Table, spared: Sequence[int] = ()) -> Groups | None:
    """Return the objects by the columns whose names say that they tell them apart. Where some run
    in blocks of rows, the others only number the points within each block."""
    keys = keys_of(table)
    columns = [c for c, key in enumerate(keys) if _OBJECT.fullmatch(key) and c not in spared]
    found = [groups for column in columns if (groups := _by(table, [column]))]
    if not found:
        return None
    blocks = [groups.columns[0] for groups in found if _in_blocks(groups)]
    if len(blocks) > 1 and (finest := _by(table, blocks)):
        found = [groups for groups in found if len(groups.rows) == len(finest.rows)] or [finest]
    return min(found, key=lambda groups: (not _in_blocks(groups), len(groups.rows)))


def suspected(table: Table, columns: Sequence[int]) -> Groups | None:
    """Return the blocks of rows that one of these columns marks, whatever its name."""
    found = (_by(table, [column]) for column in columns)
    return next((groups for groups in found if groups and _in_blocks(groups)), None)


def refuse_several(table: Table) -> None:
    if groups := declared(table):
        raise InputError(
            f"{table.path} holds {len(groups.rows)} objects, by its column {groups.title(table)}; "
            "keep the rows of one, or delete that column"
        )


def _by(table: Table, columns: list[int]) -> Groups | None:
    """Return None unless most rows belong to objects with enough rows, and there are several."""
    names = [_names(table, column) for column in columns]
    if any(column is None for column in names):
        return None
    rows: dict[str, list[int]] = {}
    for row, parts in enumerate(zip(*names, strict=True)):
        rows.setdefault(":".join(parts), []).append(row)
    sizes = [len(own) for own in rows.values() if len(own) >= _FEWEST_ROWS]
    if len(sizes) < 2 or 2 * sum(sizes) < len(table.rows):
        return None
    return Groups({name: np.array(own) for name, own in rows.items()}, columns)


def _names(table: Table, column: int) -> list[str] | None:
    """An empty cell continues the object above it, as merged cells of a sheet do."""
    values = table.values[:, column]
    if column in numeric(table) or table.cells is None:
        if not is_whole(table, column) or len(np.unique(values)) > len(values) / 2:
            return None
        if np.isfinite(values).all() or table.cells is None:
            texts = {value: f"{value:.0f}" for value in np.unique(values).tolist()}
            return [texts.get(value, "unnamed") for value in values.tolist()]
    names, last = [], "unnamed"
    for line in table.rows.tolist():
        last = "".join(table.cells(line)[column : column + 1]).strip(" \t\"'") or last
        names.append(last)
    return names


def _in_blocks(groups: Groups) -> bool:
    return all(rows[-1] - rows[0] + 1 == len(rows) for rows in groups.rows.values())
